//! CSV, with any usual separator and perhaps a title above the header.

use csv::{ReaderBuilder, StringRecord};

use super::columns::{Cells, Places};
use super::error::{Problem, TraceError};

const SEPARATORS: [u8; 4] = [b',', b';', b'\t', b'|'];
/// How far down the header may stand.
const HEADER_LINES: usize = 32;

/// A line, read as a header.
struct Header {
    line: usize,
    separator: u8,
    cells: StringRecord,
    places: Places,
}

pub(super) fn read(text: &str) -> Result<Cells, TraceError> {
    let header = find_header(text)?;
    let mut cells = Cells::default();
    let above = text.split_inclusive('\n').take(header.line);
    let body = &text[above.map(str::len).sum()..];
    for record in records(body, header.separator) {
        let Some(position) = record.position() else {
            continue;
        };
        // A record's position is that of the empty lines before it.
        let start = usize::try_from(position.byte()).unwrap_or(usize::MAX);
        let rest = body.get(start..).unwrap_or_default();
        let skipped = rest.bytes().take_while(|it| *it == b'\n').count();
        let line = header.line + usize::try_from(position.line()).unwrap_or_default() + skipped;

        // The header recurs where files were joined.
        if record.iter().all(is_blank) || record == header.cells {
            continue;
        }
        if !record.iter().skip(header.cells.len()).all(is_blank) {
            return Err(Problem::TooManyCells.at(line));
        }
        // Such a cell would swallow the rest of the file.
        let last = record.iter().next_back().unwrap_or_default();
        let first_line = rest.lines().nth(skipped).unwrap_or_default();
        if last.ends_with('\n')
            && first_line.contains('"')
            && body.ends_with(&last.replace('"', "\"\""))
        {
            return Err(Problem::OpenQuote.at(line));
        }
        let cell = |at| (&header.cells[at], record.get(at).unwrap_or_default().into());
        cells.push(line, &header.places, cell)?;
    }
    Ok(cells)
}

fn is_blank(cell: &str) -> bool {
    cell.trim().is_empty()
}

/// Text in memory gives no error to a reader that allows rows of any length.
fn records(text: &str, separator: u8) -> impl Iterator<Item = StringRecord> {
    ReaderBuilder::new()
        .delimiter(separator)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes())
        .into_records()
        .map_while(Result::ok)
}

/// The first line that has the required columns. An error is about the one that comes nearest.
fn find_header(text: &str) -> Result<Header, TraceError> {
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !is_blank(line));
    let candidates = lines.take(HEADER_LINES).flat_map(|(line, text)| {
        SEPARATORS.into_iter().filter_map(move |separator| {
            let cells = records(text, separator).next()?;
            Some(Header {
                line,
                separator,
                places: Places::find(cells.iter()),
                cells,
            })
        })
    });
    let header = (candidates.min_by_key(|it| it.places.missing().count())).ok_or(Problem::Empty)?;
    if let Some(field) = header.places.missing().next() {
        return Err(Problem::NoColumn(field).at(header.line));
    }
    Ok(header)
}
