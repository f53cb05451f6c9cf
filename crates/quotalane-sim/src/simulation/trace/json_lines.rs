//! One JSON object a line. Its fields may be nested, as under a reply's `usage`.

use serde_json::{Map, Value};

use super::columns::{Cells, Places};
use super::error::{Problem, TraceError};

pub(super) fn read(text: &str) -> Result<Cells, TraceError> {
    let mut cells = Cells::default();
    let lines = (1..).zip(text.lines());
    for (line, text) in lines.filter(|(_, it)| !it.trim().is_empty()) {
        let object: Map<_, _> = serde_json::from_str(text).map_err(|error| {
            let cause = error.to_string().replace("line 1 ", "");
            Problem::NotJson(cause).at(line)
        })?;
        let mut leaves = Vec::new();
        collect_leaves(&object, &mut leaves);
        let places = Places::find(leaves.iter().map(|(key, _)| *key));
        if let Some(field) = places.missing().next() {
            return Err(Problem::NoColumn(field).at(line));
        }
        let cell = |place: usize| (leaves[place].0, written(leaves[place].1).into());
        cells.push(line, &places, cell)?;
    }
    Ok(cells)
}

/// An object's own values come before those nested in it. The parser bounds the depth.
fn collect_leaves<'a>(object: &'a Map<String, Value>, leaves: &mut Vec<(&'a str, &'a Value)>) {
    let own = object.iter().filter(|(_, value)| !value.is_object());
    leaves.extend(own.map(|(key, value)| (key.as_str(), value)));
    for inner in object.values().filter_map(Value::as_object) {
        collect_leaves(inner, leaves);
    }
}

fn written(value: &Value) -> String {
    match (value, value.as_f64()) {
        (Value::Null, _) => String::new(),
        (Value::String(text), _) => text.clone(),
        // With three decimals it could pass for thousands.
        (_, Some(number)) if value.is_f64() => format!("{number:.9}"),
        _ => value.to_string(),
    }
}
