//! Walks parsed TOML, keeping track of the line and key that an error should name.

use std::fmt::Write;

use toml::Spanned;
use toml::de::{DeString, DeTable, DeValue};

use crate::error::{ConfigError, Hint, Problem, Result};
use crate::schema::{self, Section};
use crate::secret::Shown;
use crate::syntax::is_bare;
use crate::text::line_at;

const MAX_NAME_BYTES: usize = 256;

/// A position in the file, and the dotted key that leads there.
#[derive(Clone)]
struct Place<'a> {
    text: &'a str,
    offset: usize,
    path: String,
}

impl<'a> Place<'a> {
    fn field(&self, key: &'a Spanned<DeString<'a>>, value: &'a Spanned<DeValue<'a>>) -> Field<'a> {
        let name: &str = key.get_ref();
        let dot = if self.path.is_empty() { "" } else { "." };
        let quote = if is_bare(name) { "" } else { "\"" };
        let place = Self {
            text: self.text,
            offset: key.span().start,
            path: format!("{}{dot}{quote}{}{quote}", self.path, Shown::new(name)),
        };
        let value = value.get_ref();
        Field { place, name, value }
    }

    fn error(&self, problem: Problem) -> ConfigError {
        let (line, _) = line_at(self.text, self.offset);
        let key = Some(self.path.clone());
        problem.into_error().on_line(line).at_key(key)
    }
}

/// A table whose keys are all known.
pub(crate) struct Table<'a> {
    place: Place<'a>,
    entries: &'a DeTable<'a>,
    section: &'static Section,
}

impl<'a> Table<'a> {
    pub(crate) fn root(text: &'a str, entries: &'a DeTable<'a>) -> Result<Self> {
        let place = Place {
            text,
            offset: 0,
            path: String::new(),
        };
        Self::checked(place, entries, &schema::ROOT, None)
    }

    /// Keys are checked before any is read, so a misspelt key is not reported as a missing one.
    fn checked(
        place: Place<'a>,
        entries: &'a DeTable<'a>,
        section: &'static Section,
        chosen_name: Option<&str>,
    ) -> Result<Self> {
        let mut fields = entries.iter().map(|(key, value)| place.field(key, value));
        let Some(unknown) = fields.find(|field| !section.keys.contains(&field.name)) else {
            return Ok(Self {
                place,
                entries,
                section,
            });
        };
        let problem = section
            .diagnose(unknown.name, unknown.value.is_table())
            .or_else(|| unknown.as_rest_of_name(chosen_name?, section.keys))
            .unwrap_or_else(|| Problem::UnknownKey(Hint::OneOf(section.keys.to_vec())));
        Err(unknown.error(problem))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Text that is equal for two tables only if they have the same keys and values.
    pub(crate) fn wording(&self) -> String {
        let mut text = String::new();
        write_wording(&mut text, self.entries);
        text
    }

    pub(crate) fn get(&self, key: &str) -> Option<Field<'a>> {
        debug_assert!(
            self.section.keys.contains(&key),
            "{key} is not in the schema"
        );
        let (key, value) = self.entries.get_key_value(key)?;
        Some(self.place.field(key, value))
    }

    /// The value of `key`, if it is there.
    pub(crate) fn read<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&Field<'a>) -> Result<T>,
    ) -> Result<Option<T>> {
        self.get(key).as_ref().map(parse).transpose()
    }

    pub(crate) fn missing(&self, key: &'static str, example: &'static str) -> ConfigError {
        self.error(Problem::Missing { key, example })
    }

    pub(crate) fn error(&self, problem: Problem) -> ConfigError {
        self.place.error(problem)
    }

    /// An error at `key`, or at the table if `key` is absent.
    pub(crate) fn error_at(&self, key: &str, problem: Problem) -> ConfigError {
        match self.get(key) {
            Some(field) => field.error(problem),
            None => self.error(problem),
        }
    }
}

fn write_wording(text: &mut String, table: &DeTable<'_>) {
    // The parser bounds how deeply values nest.
    fn write_value(text: &mut String, value: &DeValue<'_>) {
        match value {
            DeValue::Table(table) => write_wording(text, table),
            DeValue::Array(items) => {
                text.push('[');
                for item in items {
                    write_value(text, item.get_ref());
                }
                text.push(']');
            }
            scalar => _ = write!(text, "{scalar:?}"),
        }
    }
    text.push('{');
    for (key, value) in table {
        _ = write!(text, "{:?}", key.get_ref());
        write_value(text, value.get_ref());
    }
    text.push('}');
}

/// One key and its value. The `value` module reads the scalar kinds.
#[derive(Clone)]
pub(crate) struct Field<'a> {
    place: Place<'a>,
    pub(crate) name: &'a str,
    pub(crate) value: &'a DeValue<'a>,
}

impl<'a> Field<'a> {
    pub(crate) fn error(&self, problem: Problem) -> ConfigError {
        self.place.error(problem)
    }

    /// A table with the keys of `section`.
    pub(crate) fn table(&self, section: &'static Section) -> Result<Table<'a>> {
        let entries = self.value.as_table();
        let entries = entries.ok_or_else(|| self.expected("a table of keys and values"))?;
        Table::checked(self.place.clone(), entries, section, None)
    }

    /// An array of at most `max` tables.
    pub(crate) fn tables(&self, section: &'static Section, max: usize) -> Result<Vec<Table<'a>>> {
        if !self.value.is_array() {
            return Err(self.expected("a list of tables, as `[{ ... }]`"));
        }
        let items = self.one_or_many(max)?;
        items.iter().map(|item| item.table(section)).collect()
    }

    /// The items of an array of at most `max`, or else the value itself.
    pub(crate) fn one_or_many(&self, max: usize) -> Result<Vec<Self>> {
        let Some(items) = self.value.as_array() else {
            return Ok(vec![self.clone()]);
        };
        if items.len() > max {
            return Err(self.error(Problem::TooMany(max)));
        }
        let fields = items.iter().enumerate().map(|(index, item)| {
            let place = Place {
                text: self.place.text,
                offset: item.span().start,
                path: format!("{}[{index}]", self.place.path),
            };
            let (name, value) = (self.name, item.get_ref());
            Field { place, name, value }
        });
        Ok(fields.collect())
    }

    /// At most `max` entries under names that the user chose, in file order.
    pub(crate) fn named(&self, max: usize) -> Result<Vec<Self>> {
        let Some(entries) = self.value.as_table() else {
            return Err(self.expected("a table of named entries"));
        };
        let fields = entries.iter().enumerate().map(|(index, (key, value))| {
            let field = self.place.field(key, value);
            if index >= max {
                return Err(field.error(Problem::TooMany(max)));
            }
            field.check_name(field.name)?;
            Ok(field)
        });
        fields.collect()
    }

    /// Like [`Self::named`], where each entry is a table with the keys of `section`.
    pub(crate) fn named_tables(
        &self,
        section: &'static Section,
        max: usize,
    ) -> Result<Vec<(&'a str, Table<'a>)>> {
        let tables = self.named(max)?.into_iter().map(|field| {
            let Some(entries) = field.value.as_table() else {
                return Err(match schema::misplaced(field.name) {
                    Some(problem) => field.error(problem),
                    None => field.expected(format!("a table, as [{}.NAME]", self.place.path)),
                });
            };
            let table = Table::checked(field.place, entries, section, Some(field.name))?;
            Ok((field.name, table))
        });
        tables.collect()
    }

    pub(crate) fn check_name(&self, name: &str) -> Result<()> {
        let is_clean = name.trim() == name && !name.contains(char::is_control);
        if is_clean && (1..=MAX_NAME_BYTES).contains(&name.len()) {
            Ok(())
        } else {
            Err(self.error(Problem::BadName))
        }
    }

    /// TOML reads `[models.gpt-4.1]` as a table `1` inside `gpt-4`. This puts the name together.
    fn as_rest_of_name(&self, start: &str, keys: &[&str]) -> Option<Problem> {
        let before = self.place.text.get(..self.place.offset)?;
        let is_split = self.value.is_table() && before.ends_with('.');
        is_split.then(|| self.unquoted(format!("{start}.{}", self.name), keys))
    }

    /// Whether this key is only the part of a name before its first dot.
    pub(crate) fn starts_split_name(&self, keys: &[&str]) -> bool {
        self.after_dot(self.value, keys).is_some()
    }

    /// Extends `name` with the keys nested under this field, up to the first of `keys`.
    pub(crate) fn unquoted(&self, mut name: String, keys: &[&str]) -> Problem {
        let mut value = self.value;
        while let Some((key, inner)) = self.after_dot(value, keys) {
            name.extend([".", key]);
            value = inner;
        }
        Problem::UnquotedName(Shown::new(&name))
    }

    /// The first entry of `value`, if its key follows a dot and is not one of `keys`.
    fn after_dot(
        &self,
        value: &'a DeValue<'a>,
        keys: &[&str],
    ) -> Option<(&'a str, &'a DeValue<'a>)> {
        let (key, inner) = value.as_table()?.iter().next()?;
        let follows_dot = self.place.text.get(..key.span().start)?.ends_with('.');
        let key: &str = key.get_ref();
        (follows_dot && !keys.contains(&key)).then_some((key, inner.get_ref()))
    }
}
