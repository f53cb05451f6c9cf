//! Moving a request to another endpoint or account.

use http::{HeaderValue, Request};
use quotalane_providers::{Api, BaseUrl, strip_credentials};

fn base(url: &str) -> BaseUrl {
    BaseUrl::parse(url).unwrap()
}

fn check(api: Api, from: &str, cases: &[(&str, &str)]) {
    let from = format!("https://old.example{from}").parse().unwrap();
    for (to, added) in cases {
        let moved = base(to).locate(api, &from).unwrap();
        assert_eq!(
            moved.to_string(),
            format!("{}{added}", to.trim_end_matches('/'))
        );
    }
}

#[test]
fn a_prefix_is_replaced_by_the_new_one() {
    for from in [
        "/v1",
        "/openai/v1",
        "/v1beta/openai",
        "/v1/account/gateway",
        "",
    ] {
        let cases = [
            ("https://api.openai.com/", "/v1/chat/completions"),
            ("https://api.openai.com/v1", "/chat/completions"),
            ("https://api.groq.com/openai", "/v1/chat/completions"),
            ("https://g.example/v1beta/openai", "/chat/completions"),
            ("http://localhost:8000/v100-pool", "/v1/chat/completions"),
        ];
        check(Api::OpenAi, &format!("{from}/chat/completions"), &cases);
    }
    let cases = [
        ("https://a.example/anthropic", "/v1/messages?beta=true"),
        ("https://a.example/v1", "/messages?beta=true"),
    ];
    check(Api::Anthropic, "/proxy/v1/messages?beta=true", &cases);
    let cases = [
        (
            "https://g.example/eu",
            "/v1beta/models/m:streamGenerateContent?alt=sse",
        ),
        (
            "https://g.example/v1",
            "/models/m:streamGenerateContent?alt=sse",
        ),
    ];
    check(
        Api::Gemini,
        "/us/v1beta/models/m:streamGenerateContent?alt=sse",
        &cases,
    );
}

#[test]
fn azure_keeps_its_deployment_and_version() {
    for own in [
        "/deployments/d/embeddings?api-version=1",
        "/responses?api-version=1",
        "/v1/responses",
    ] {
        let whole = format!("/openai{own}");
        let cases = [
            ("https://b.openai.azure.com", &*whole),
            ("https://b.azure-api.net/eu", &whole),
            ("https://b.openai.azure.com/openai", own),
        ];
        check(Api::Azure, &format!("/us{whole}"), &cases);
    }
}

#[test]
fn vertex_takes_its_project_and_location_from_the_base() {
    for (api, call) in [
        (Api::Gemini, "/publishers/google/models/m:generateContent"),
        (
            Api::Anthropic,
            "/publishers/anthropic/models/m@1:rawPredict",
        ),
    ] {
        let at = |location: &str| format!("/v1beta1/projects/p/locations/{location}{call}");
        let cases = [
            (
                "https://europe-west4-aiplatform.googleapis.com",
                &*at("europe-west4"),
            ),
            ("https://aiplatform.googleapis.com", &at("global")),
            ("https://aiplatform.eu.rep.googleapis.com", &at("eu")),
            ("https://proxy.example/vertex", &at("us-east5")),
            (
                "https://aiplatform.googleapis.com/v1/projects/q/locations/global",
                call,
            ),
        ];
        check(api, &at("us-east5"), &cases);
    }
}

#[test]
fn vertex_and_the_makers_own_apis_are_told_apart() {
    let vertex = "us-east5-aiplatform.googleapis.com";
    for (api, from, to, expected) in [
        (Api::Anthropic, "api.anthropic.com", vertex, true),
        (
            Api::Gemini,
            vertex,
            "generativelanguage.googleapis.com",
            true,
        ),
        (Api::Gemini, vertex, "aiplatform.googleapis.com", false),
        (Api::Anthropic, "proxy.example", vertex, false),
        (Api::OpenAi, "api.anthropic.com", vertex, false),
    ] {
        let found = base(&format!("https://{to}")).needs_translation_from(api, from);
        assert_eq!(found, expected, "{from} to {to}");
    }
}

#[test]
fn an_origin_is_a_scheme_a_host_and_a_port() {
    let base = base("https://a.example/eu");
    for (url, expected) in [
        ("https://A.example:443/eu/v1", (true, true)),
        ("https://a.example/europe/v1", (true, false)),
        ("http://a.example:443/eu/v1", (false, false)),
        ("https://a.example:8443/eu/v1", (false, false)),
        ("https://a.example.org/eu/v1", (false, false)),
        ("/eu/v1", (false, false)),
    ] {
        let url = url.parse().unwrap();
        assert_eq!(
            (base.is_origin_of(&url), base.contains(&url)),
            expected,
            "{url}"
        );
    }
}

#[test]
fn only_what_belongs_to_the_api_survives_a_change_of_account() {
    let url = "https://user:pass@a.example/v1/x?key=1&alt=sse&%6Bey=2&access_token=3&api-version=4";
    let mut marked = HeaderValue::from_static("1");
    marked.set_sensitive(true);
    let mut request = Request::post(url).header("x-marked", marked);
    for name in "authorization authorization api-key x-api-key x-goog-api-key cookie host \
                 openai-organization openai-project ocp-apim-subscription-key helicone-auth \
                 anthropic-version content-type"
        .split(' ')
    {
        request = request.header(name, "1");
    }
    let (mut head, ()) = request.body(()).unwrap().into_parts();

    strip_credentials(&mut head).unwrap();

    assert_eq!(head.uri, "https://a.example/v1/x?alt=sse&api-version=4");
    let mut left: Vec<_> = head.headers.keys().map(http::HeaderName::as_str).collect();
    left.sort_unstable();
    assert_eq!(left, ["anthropic-version", "content-type"]);
}
