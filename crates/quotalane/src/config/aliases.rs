//! `[aliases]`

use std::collections::BTreeMap;

use smol_str::SmolStr;

use super::error::{Hint, Problem, Result};
use super::models::WILDCARD;
use super::table::Field;
use super::{ModelConfig, schema, secret};

const MAX_ALIASES: usize = 1024;

/// Each alias with the model at the end of its chain.
pub(super) fn read(
    field: &Field<'_>,
    models: &BTreeMap<SmolStr, ModelConfig>,
    covers_unlisted: bool,
) -> Result<BTreeMap<SmolStr, SmolStr>> {
    let aliases = field.named(MAX_ALIASES)?;
    let targets = aliases.iter().map(|alias| Ok((alias.name, target(alias)?)));
    let targets = targets.collect::<Result<BTreeMap<&str, &str>>>()?;

    let resolved = aliases.iter().map(|alias| {
        if models.contains_key(alias.name) {
            return Err(alias.error(Problem::AliasShadowsModel));
        }
        let target = alias.string()?;
        if !covers_unlisted && !models.contains_key(target) && !targets.contains_key(target) {
            let known = models.keys().map(SmolStr::as_str);
            let advice = Hint::Advice("list it under [models], or add [models.\"*\"]");
            return Err(alias.unknown("model", target, Hint::closest_or(target, known, advice)));
        }
        // A chain that is longer than the table has come back on itself.
        let model = std::iter::successors(Some(target), |name| targets.get(name).copied())
            .take(targets.len())
            .find(|name| !targets.contains_key(name))
            .ok_or_else(|| alias.error(Problem::AliasCycle))?;
        Ok((alias.name.into(), model.into()))
    });
    resolved.collect()
}

/// Any key is a valid alias, so a line appended to the file by mistake can end up here.
fn target<'a>(alias: &Field<'a>) -> Result<&'a str> {
    if secret::names_a_secret(alias.name) {
        return Err(alias.error(Problem::Secret));
    }
    if alias.value.is_table() {
        return Err(alias.error(alias.unquoted(alias.name.to_owned(), &[])));
    }
    let target = alias
        .string()
        .map_err(|error| match schema::misplaced(alias.name) {
            Some(problem) => alias.error(problem),
            None => error,
        })?;
    if secret::has_key_prefix(target) {
        return Err(alias.error(Problem::Secret));
    }
    if alias.name == WILDCARD || target == WILDCARD {
        return Err(alias.error(Problem::WildcardAlias));
    }
    alias.check_name(target)?;
    Ok(target)
}
