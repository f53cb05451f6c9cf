//! Compiles the Rust snippets of the README and the manual.

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
mod readme {}

#[cfg(doctest)]
#[doc = include_str!("../docs/embedding.md")]
mod embedding {}

#[cfg(doctest)]
#[doc = include_str!("../docs/http.md")]
mod http {}

#[cfg(doctest)]
#[doc = include_str!("../docs/routing.md")]
mod routing {}

#[cfg(doctest)]
#[doc = include_str!("../docs/telemetry.md")]
mod telemetry {}

#[cfg(doctest)]
#[doc = include_str!("../docs/usage.md")]
mod usage {}

#[cfg(doctest)]
#[doc = include_str!("../docs/jobs.md")]
mod jobs {}

#[cfg(test)]
mod tests {
    use std::fs;

    use quotalane::jobs::JobRequest;

    #[test]
    fn every_page_with_rust_is_named_here() {
        let pages = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../docs")).unwrap();
        let has_rust = |page: &fs::DirEntry| {
            fs::read_to_string(page.path()).is_ok_and(|text| text.contains("```rust"))
        };
        for page in pages.map(Result::unwrap).filter(has_rust) {
            let line = format!("include_str!(\"../docs/{}\")", page.file_name().display());
            assert!(include_str!("docs.rs").contains(&line), "add {line}");
        }
    }

    #[test]
    fn the_manuals_job_is_one() {
        let (_, rest) = include_str!("../docs/jobs.md")
            .split_once("```json\n")
            .unwrap();

        let job = JobRequest::from_line(rest.lines().next().unwrap()).unwrap();

        assert_eq!(job.path(), "/v1/chat/completions");
    }
}
