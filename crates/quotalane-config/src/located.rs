//! Says where in a file something is wrong.

use std::fmt;

/// A problem and its place, as far as that is known.
#[derive(Debug)]
pub struct Located<P> {
    /// The file's path or name.
    pub file: Option<String>,
    /// Counted from 1.
    pub line: Option<usize>,
    /// The key with the tables around it.
    pub key: Option<String>,
    /// What is wrong, and the remedy.
    pub problem: P,
}

impl<P> From<P> for Located<P> {
    fn from(problem: P) -> Self {
        Self {
            file: None,
            line: None,
            key: None,
            problem,
        }
    }
}

impl<P: fmt::Display> fmt::Display for Located<P> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = [
            self.file.clone(),
            self.line.map(|line| format!("line {line}")),
            self.key.as_ref().map(|key| format!("key `{key}`")),
        ];
        let place: Vec<String> = place.into_iter().flatten().collect();
        if !place.is_empty() {
            write!(f, "{}: ", place.join(", "))?;
        }
        self.problem.fmt(f)
    }
}
