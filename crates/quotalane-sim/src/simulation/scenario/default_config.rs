//! The config of someone who states the provider's limits and leaves all else as it is.

use serde_json::json;

use crate::emulator::{self, Charging, Limit};

/// Names are written as JSON strings, which are TOML strings too.
pub(super) fn for_provider(provider: &emulator::Config) -> String {
    let counting = match provider.charging.unwrap_or_default() {
        // The API stands for its way of counting, rightly or not.
        _ if provider.api.is_some() => "provider = \"simulated\"\n",
        Charging::Total
        | Charging::LargerOfInputAndCap
        | Charging::InputThenOutput
        | Charging::InputAndCapRefunded => "",
        Charging::InputAndCap => "tokens_counted = \"reserved\"\n",
        Charging::UncachedThenOutput => "cached_tokens_counted = false\n",
        Charging::Input => "tokens_counted = \"input\"\n",
    };
    let listed = provider.models.iter().map(|(name, it)| (name.as_str(), it));
    let table = |(name, limits): (&str, &Vec<Limit>)| {
        let name = json!(name);
        let limits: Vec<String> = limits.iter().map(entry).collect();
        if limits.is_empty() {
            // A model with no limit key would get a profile's.
            return format!("[models.{name}]\nrpm = \"unlimited\"\n");
        }
        let limits = limits.join(", ");
        format!("[models.{name}]\nlimits = [{limits}]\n{counting}")
    };
    let models = listed.chain([("*", &provider.limits)]).map(table);
    let provider_table = |api| format!("[providers.simulated]\napi = {}\n", json!(api));
    let providers = provider.api.map(provider_table);
    providers.into_iter().chain(models).collect()
}

fn entry(limit: &Limit) -> String {
    let unit = json!(limit.unit);
    let (amount, millis) = (limit.amount, limit.per.as_millis());
    format!("{{ {unit} = {amount}, per = \"{millis}ms\" }}")
}
