//! Reads the length of WAV, FLAC, MP3 and MP4 files.

use std::time::Duration;

use memchr::memmem;

use super::Base64;

const HEADER_BYTES: usize = 512;
const MP4_SEARCHED_BYTES: usize = 128 << 10;
/// No provider takes more, so a greater length is damage.
const MAX_LENGTH: Duration = Duration::from_secs(24 * 3600);

pub(super) fn length(file: &Base64<'_>) -> Option<Duration> {
    let head = file.read(0, HEADER_BYTES);
    let length = match head.as_slice() {
        [b'R', b'I', b'F', b'F', ..] => wav(&head, file.len()),
        [b'f', b'L', b'a', b'C', ..] => flac(&head),
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => file.find_at_ends(MP4_SEARCHED_BYTES, mp4),
        [b'I', b'D', b'3', _, _, _, size @ ..] => {
            // The tag's size is written seven bits to a byte.
            let size = size.iter().take(4);
            let start = 10 + size.fold(0, |size, &byte| size << 7 | usize::from(byte & 0x7F));
            mp3(
                &file.read(start, HEADER_BYTES),
                file.len().checked_sub(start)?,
            )
        }
        _ => mp3(&head, file.len()),
    };
    length.filter(|length| !length.is_zero() && *length <= MAX_LENGTH)
}

/// Goes by the file's size, since recorders that stream leave the stated sizes blank.
fn wav(head: &[u8], len: usize) -> Option<Duration> {
    let format = memmem::find(head, b"fmt ")?;
    let bytes_per_second = u32::from_le_bytes(field(head, format + 16)?);
    ratio(len as u64, bytes_per_second.into())
}

fn flac(head: &[u8]) -> Option<Duration> {
    // 20 bits of sample rate, 8 of channels and depth, 36 of samples.
    let packed = u64::from_be_bytes(field(head, 18)?);
    ratio(packed & ((1 << 36) - 1), packed >> 44)
}

fn mp4(bytes: &[u8]) -> Option<Duration> {
    let header = bytes.get(memmem::find(bytes, b"mvhd")? + 4..)?;
    let word = |at| field(header, at).map(u32::from_be_bytes).map(u64::from);
    match header.first()? {
        0 => ratio(word(16)?, word(12)?),
        _ => ratio(u64::from_be_bytes(field(header, 24)?), word(20)?),
    }
}

fn mp3(frame: &[u8], len: usize) -> Option<Duration> {
    const MPEG_1_KBITS: [u64; 15] = [
        0, 32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320,
    ];
    const MPEG_2_KBITS: [u64; 15] = [0, 8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];

    let [0xFF, version, rates] = field(frame, 0)? else {
        return None;
    };
    // The sync bits, the version and "layer III".
    let (kbits, samples_per_frame, rate_divisor) = match version & 0xFE {
        0xFA => (MPEG_1_KBITS, 1152, 1),
        0xF2 => (MPEG_2_KBITS, 576, 2),
        0xE2 => (MPEG_2_KBITS, 576, 4),
        _ => return None,
    };
    // A file with a variable bit rate counts its frames in the first one.
    if let Some(tag) = memmem::find(frame.get(..44)?, b"Xing") {
        let frames = u64::from(u32::from_be_bytes(field(frame, tag + 8)?));
        let sample_rate = [44_100, 48_000, 32_000].get(usize::from(rates >> 2 & 3))?;
        return ratio(frames * samples_per_frame, sample_rate / rate_divisor);
    }
    ratio(len as u64, kbits.get(usize::from(rates >> 4))? * 125)
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn ratio(units: u64, per_second: u64) -> Option<Duration> {
    Duration::try_from_secs_f64(units as f64 / per_second as f64).ok()
}
