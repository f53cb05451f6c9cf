use quotalane::usage::{Omissions, ReadError, Reader, Record};

/// Version 1 with only the fields that it requires. Every later release must read it.
const LINE: &str = concat!(
    r#"{"version":1,"type":"attempt","asked_at":"2026-01-15T00:00:00Z","runtime":"r","call":1,"#,
    r#""attempt":1,"model":"ਊ模型","lane":"bulk","estimated":{"input_tokens":7},"#,
    r#""reserved":{"requests":1,"tokens":7,"input_tokens":7,"output_tokens":0},"#,
    r#""charged":{"requests":1,"tokens":7,"input_tokens":7,"output_tokens":0},"#,
    r#""waited_ms":0,"outcome":"dropped"}"#,
);

fn read(bytes: impl AsRef<[u8]>) -> Result<(Vec<Record>, Omissions), ReadError> {
    let mut reader = Reader::new(bytes.as_ref())?;
    let records = reader.by_ref().collect::<Result<_, _>>()?;
    Ok((records, reader.omissions().clone()))
}

#[test]
fn encodings_and_line_endings_change_neither_records_nor_line_numbers() {
    for (mark, end) in [("", "\n"), ("\u{feff}", "\r\n"), ("", "\r")] {
        let text = format!("{mark}{LINE}{end}{end}oops{end}{mark}{LINE}");
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
        for bytes in [
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
            text.clone().into_bytes(),
        ] {
            let (records, omissions) = read(bytes).unwrap();

            let models: Vec<_> = records.iter().map(|it| &it.model).collect();
            assert_eq!(models, ["ਊ模型"; 2]);
            assert_eq!(
                omissions.warnings(),
                ["skipped line 3: it is not a JSON object"]
            );
        }
    }
}

#[test]
fn each_kind_of_damage_costs_only_its_own_line() {
    for (line, problem) in [
        (LINE.as_bytes()[..50].to_vec(), "cut short"),
        ("x".repeat(1 << 20).into(), "longer than 64 KiB"),
        (b"{\xff}".to_vec(), "not valid UTF-8"),
        (
            LINE.replace(":0,\"outcome", ":-1,\"outcome").into(),
            "negative",
        ),
        (LINE.replace("dropped", "\\u001b[2J").into(), "`?[2J`"),
        (LINE.replacen("attempt", "Attempt", 1).into(), "`Attempt`"),
        (br#"{"event":"wait"}"#.to_vec(), "missing field `version`"),
    ] {
        let (records, omissions) = read([&line, LINE.as_bytes()].join(&b'\n')).unwrap();

        let [damage] = omissions.first_damaged.try_into().unwrap();
        assert_eq!((records.len(), damage.line), (1, 1));
        assert!(damage.problem.contains(problem), "{damage}");
    }
}

#[test]
fn much_damage_is_counted_but_not_kept() {
    let (_, omissions) = read("x\n".repeat(500) + LINE).unwrap();

    assert_eq!(
        (omissions.damaged, omissions.first_damaged.len()),
        (500, 10)
    );
}

#[test]
fn additions_are_passed_over_and_a_newer_version_is_named() {
    let extended = LINE.replace("\"call\"", "\"cost\":{\"usd\":1},\"call\"");
    let (other_type, newer) = (r#"{"version":2,"type":"budget"}"#, r#"{"version":7}"#);

    let (records, omissions) = read([&extended, other_type, newer].join("\n")).unwrap();

    assert_eq!(
        (records.len(), omissions.damaged, omissions.newer),
        (1, 0, 2)
    );
    assert!(omissions.warnings()[0].contains("format version 7"));
    assert!(matches!(
        read(newer),
        Err(ReadError::NewerVersion { version: 7, .. })
    ));
}

#[test]
fn a_file_without_a_record_is_an_error() {
    assert!(matches!(read("\n"), Err(ReadError::Empty)));
    assert!(matches!(read("a,b\n1,2"), Err(ReadError::NoRecords(first)) if first.line == 1));
    assert!(matches!(
        read(b"\x1f\x8b\x08\0"),
        Err(ReadError::Compressed)
    ));
}
