use super::*;

#[test]
fn asking_for_stream_usage_changes_nothing_else() {
    let start = r#"{ "seed": 1.50e1, "user":"\u00e9\"stream_options\"", "stream" : true"#;
    #[rustfmt::skip]
    let rows = [
        ("}\n", r#","stream_options":{"include_usage":true}}"#.to_owned() + "\n"),
        (r#","stream_options":null}"#, r#","stream_options":{"include_usage":true}}"#.into()),
        (r#","stream_options":{ }}"#, r#","stream_options":{ "include_usage":true}}"#.into()),
        (r#","stream_options":{"a":1}}"#, r#","stream_options":{"a":1,"include_usage":true}}"#.into()),
        (
            r#","stream_options":{"include_usage": false,"a":1}}"#,
            r#","stream_options":{"include_usage": true,"a":1}}"#.into(),
        ),
    ];
    for (before, after) in rows {
        let edited = endpoint(CHAT).with_stream_usage(format!("{start}{before}").as_bytes());
        assert_eq!(
            String::from_utf8(edited.unwrap()).unwrap(),
            start.to_owned() + &after
        );
    }
}

#[test]
fn stream_usage_is_not_asked_for_where_it_is_not_lacking() {
    for (path, body) in [
        (CHAT, r#"{"stream":false}"#),
        (
            CHAT,
            r#"{"stream":true,"stream_options":{"include_usage":true}}"#,
        ),
        (CHAT, r#"{"stream":true"#),
        (RESPONSES, r#"{"stream":true}"#),
    ] {
        assert_eq!(endpoint(path).with_stream_usage(body.as_bytes()), None);
    }
}

#[test]
fn the_model_is_replaced_where_the_provider_reads_it() {
    #[rustfmt::skip]
    let rows = [
        (CHAT, r#"{"a":{"model":"x"}, "model" : "x"}"#, "b\"\\",
         None, Some(r#"{"a":{"model":"x"}, "model" : "b\"\\"}"#)),
        (MESSAGES, r#"{"model":"x","model":"y"}"#, "b", None, Some(r#"{"model":"b","model":"b"}"#)),
        (CHAT, "not json", "b", None, None),
        ("/openai/deployments/x/embeddings?api-version=1", r#"{"model":"x"}"#, "../a b?",
         Some("/openai/deployments/..%2Fa%20b%3F/embeddings?api-version=1"), None),
        ("/v1/publishers/anthropic/models/x:rawPredict", "{}", "c-4@2025",
         Some("/v1/publishers/anthropic/models/c-4@2025:rawPredict"), None),
        ("/v1/models/x:embedContent", r#"{"model":"models/x"}"#, "g-2.5",
         Some("/v1/models/g-2.5:embedContent"), Some(r#"{"model":"models/g-2.5"}"#)),
        ("/v1/models/x:batchEmbedContents", r#"{"requests":[{"model":"models/x"},{},{"model":"x"}]}"#, "g",
         Some("/v1/models/g:batchEmbedContents"), Some(r#"{"requests":[{"model":"models/g"},{},{"model":"g"}]}"#)),
    ];
    for (path, body, model, new_path, new_body) in rows {
        let rewrite = endpoint(path).with_model(path, body.as_bytes(), model);
        assert_eq!(rewrite.path.as_deref(), new_path);
        assert_eq!(
            rewrite.body.as_deref(),
            new_body.map(str::as_bytes),
            "{body}"
        );
    }
}
