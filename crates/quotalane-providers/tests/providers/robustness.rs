use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use fastrand::Rng;
use serde_json::json;

use super::*;

#[rustfmt::skip]
const PATHS: [&str; 8] =
    [CHAT, COMPLETIONS, RESPONSES, EMBEDDINGS, MESSAGES, GEMINI, GEMINI_BATCH, PREDICT];

/// Overwrites, inserts and removes a few bytes, favouring those that mean something.
fn damaged(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.usize(..6) {
        let at = rng.usize(..bytes.len());
        let byte = if rng.bool() {
            rng.u8(..)
        } else {
            *rng.choice(b"{}[]\",:\\u\r\n 9\0\xFF").unwrap()
        };
        match rng.u8(..3) {
            0 => bytes[at] = byte,
            1 => bytes.insert(at, byte),
            _ => _ = bytes.remove(at),
        }
    }
    bytes
}

#[test]
fn a_damaged_reply_reads_the_same_however_it_is_cut() {
    let replies = [
        "\u{FEFF}data: {\"choices\":[{\"a\":\"\\\"\"}]}\r\n\r\ndata: {\"choices\":[],\"usage\":\
         {\"prompt_tokens\":9}}\r\n\r\nevent: error\ndata: {\"code\":429}\n\ndata: [DONE]\n\n",
        r#" [{"candidates":[{"index":99,"finishReason":"STOP"}],"usageMetadata":{"promptTokenCount":9}},
           {"error":{"code":429,"message":"limit: 5, retry in 1.5s é","status":"RESOURCE_EXHAUSTED",
           "details":[{"violations":[{"quotaId":"PerDay"}]},{"retryDelay":"5s"}]}}]"#,
    ];
    let mut rng = Rng::with_seed(3);
    for reply in replies.repeat(500) {
        let body = damaged(&mut rng, reply.as_bytes());
        let path = rng.choice([CHAT, CHAT, MESSAGES, GEMINI]).unwrap();
        read(path, rng.choice([SSE, None]).unwrap(), rng.bool(), &body);

        let now = rng.choice([Timestamp::MIN, now(), Timestamp::MAX]).unwrap();
        let failure = endpoint(path).classify(
            quotalane_core::Tokens(0),
            429,
            &HeaderMap::new(),
            &body,
            now,
        );
        assert!(failure.retry_after.unwrap_or_default().as_secs() <= 25 * 3_600);
    }
}

#[test]
fn a_damaged_request_is_refused_or_stays_readable_when_rewritten() {
    let request = r#"{"model":"m","stream":true,"n":2,"max_tokens":9,"input":[[1],"a"],"messages":
        [{"content":[{"type":"text","text":"é\ud83d\ude00語"}]}],"requests":[{"model":"models/m"}],
        "contents":[{"parts":[{"text":"a"}]}],"tools":[{"a":[1,null]}],"stream_options":{}}"#;
    let mut rng = Rng::with_seed(4);
    let mut accepted = 0;
    for path in PATHS.repeat(400) {
        let body = damaged(&mut rng, request.as_bytes());
        let asked = endpoint(path).with_stream_usage(&body);
        let renamed = endpoint(path).with_model(path, &body, "other");
        let Ok(before) = endpoint(path).inspect(&body) else {
            continue;
        };
        accepted += 1;

        assert_eq!(asked.is_some(), before.lacks_stream_usage);
        let asked = endpoint(path).inspect(asked.as_ref().unwrap_or(&body));
        assert!(!asked.unwrap().lacks_stream_usage);
        let after = endpoint(renamed.path.as_deref().unwrap_or(path))
            .inspect(renamed.body.as_ref().unwrap_or(&body));
        assert_eq!(after.unwrap().model, "other");
    }
    assert!(accepted > 500);
}

#[test]
fn a_damaged_file_is_still_estimated() {
    let headers: [&[u8]; 10] = [
        b"\x89PNG\r\n\x1A\n\0\0\0\rIHDR",
        b"\xFF\xD8\xFF\xE0\0\x02\xFF\xC0",
        b"GIF89a",
        b"RIFF\0\0\0\0WEBPVP8X",
        b"\0\0\0\x0Cftypheic\0\0\0\x10meta\0\0\0\0\0\0\0\x08iprp\0\0\0\x08ipco\0\0\0\x14ispe",
        b"RIFF\0\0\0\0WAVEfmt ",
        b"fLaC\0\0",
        b"ID3\x04\0\0\0\0\0\0\xFF\xFB",
        b"\0\0\0\x08ftypmvhd",
        b"%PDF 1 0 obj/Pages/Kids/Count 99999999999999999999 endobj",
    ];
    let mut rng = Rng::with_seed(5);
    for header in headers.repeat(200) {
        let mut file = header.to_vec();
        file.extend((0..rng.usize(..80)).map(|_| rng.choice([0, 1, 0x7F, 0xFF]).unwrap()));
        let mime_type = rng
            .choice(["image/x", "audio/x", "video/x", "application/pdf"])
            .unwrap();
        let data = STANDARD.encode(damaged(&mut rng, &file));
        let part =
            json!({"type": "image_url", "image_url": format!("data:{mime_type};base64,{data}")});
        let model = rng
            .choice(["llava", "claude-opus-5", "gemini-2.5-pro"])
            .unwrap();
        let request = inspect(
            CHAT,
            &json!({"model": model, "messages": [{"content": [part]}]}),
        );
        assert!(request.text_tokens.0 < 20);
    }
}

#[test]
fn deep_nesting_overflows_no_stack() {
    for (open, close) in [("[", "]"), (r#"{"type":"tool_result","content":"#, "}")] {
        let nested = format!("{}1{}", open.repeat(20_000), close.repeat(20_000));
        let body = format!(
            r#"{{"model":"m","messages":[{{"content":{nested}}}],"tools":[{nested}],
                "error":{{"details":{nested}}},"usage":{{"input_tokens":1}}}}"#
        );
        for path in [CHAT, MESSAGES] {
            assert!(endpoint(path).inspect(body.as_bytes()).is_ok());
            assert_eq!(
                classify(path, 429, &[], &body).kind,
                FailureKind::RateLimited
            );
            let mut reader = endpoint(path).reader(JSON, false, now());
            reader.feed(body.clone().into());
            assert_eq!(reader.usage(), Some(Usage::new(1, 0)));
        }
    }
}
