//! Counts a PDF's pages.

use memchr::memmem;

use super::Base64;

const SEARCHED_BYTES: usize = 128 << 10;
/// No provider takes more, so a larger count is damage.
const MAX_PAGES: u64 = 10_000;

/// `None` if the count is compressed, or far from both ends of the file.
pub(super) fn pages(file: &Base64<'_>) -> Option<u64> {
    file.find_at_ends(SEARCHED_BYTES, stated_pages)
        .filter(|pages| (1..=MAX_PAGES).contains(pages))
}

fn stated_pages(bytes: &[u8]) -> Option<u64> {
    // The finder matches both `obj` and `endobj`, so each object lies between two matches.
    let mut start = None;
    let objects = memmem::find_iter(bytes, b"obj")
        .filter_map(|end| bytes.get(start.replace(end)?..end))
        .filter(|object| object.len() > "obj /Count 1".len());
    // An edited file appends its new page tree, so the last one counts.
    objects.filter_map(pages_in_object).last()
}

fn pages_in_object(object: &[u8]) -> Option<u64> {
    let has = |name: &[u8]| memmem::find(object, name).is_some();
    if has(b"/Linearized") {
        number_after(object, b"/N ")
    } else if has(b"/Pages") && has(b"/Kids") && !has(b"/Parent") {
        number_after(object, b"/Count")
    } else {
        None
    }
}

fn number_after(object: &[u8], name: &[u8]) -> Option<u64> {
    let rest = object.get(memmem::find(object, name)? + name.len()..)?;
    let mut words = rest.trim_ascii_start().split(|byte| !byte.is_ascii_digit());
    str::from_utf8(words.next()?).ok()?.parse().ok()
}
