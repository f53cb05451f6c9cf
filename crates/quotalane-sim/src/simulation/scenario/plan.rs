//! Turns a scenario and a seed into calls.

use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use quotalane::Config;
use quotalane_config::Settings;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::Scenario;
use super::check::check;
use super::error::{Key, Problem};
use super::file::{File, Load, Source, Workers};
use crate::simulation::bounds::DAY;
use crate::simulation::feed::{Feed, Origin};
use crate::simulation::plan::{Plan, Role};
use crate::simulation::survey::survey;
use crate::simulation::{ScenarioError, Simulation, SimulationError, Trace};
use crate::workload::{self, Demand, Workload, WorkloadError};

/// A Monday's midnight in UTC, so that the provider's daily windows are calendar days.
const START: Timestamp = Timestamp::constant(1_767_571_200, 0);

impl Scenario {
    pub(in crate::simulation) fn plan(
        &self,
        simulation: &Simulation,
        reached: &[String],
    ) -> Result<Plan, SimulationError> {
        let config = simulation.config_or(&self.config);
        let seed = simulation.seed.unwrap_or(self.file.seed);
        let replaced = (simulation.trace.as_ref()).map(|trace| self.with_trace(trace, &config));
        let replaced = replaced.transpose()?;
        let file = replaced.as_ref().unwrap_or(&*self.file);
        if file.sources.is_empty() {
            let problem = Problem::Expected("at least one [[sources]] table, unless replaying");
            return Err(self.error(&Key::new("sources"), problem).into());
        }

        let models = survey(&config, file.sources.iter().map(|it| it.model.as_str()))?;
        // The layer skips a provider whose key is not set or whose API is another.
        let uses_permits = (models.iter().flatten()).any(|it| it.has_provider && it.is_routed);
        let (mut roles, mut lanes) = (Vec::new(), Vec::new());
        for (index, (source, model)) in file.sources.iter().zip(models).enumerate() {
            let refuse =
                |key, problem| self.error(&Key::new("sources").at(index).and(key), problem);
            let model = model.map_err(|error| refuse("model", Problem::Refused(error.into())))?;
            lanes = model.lanes;
            let lane = source.lane.as_ref().or(lanes.first());
            let lane = lane.cloned().unwrap_or_default();
            if !lanes.contains(&lane) {
                let known = lanes;
                return Err(refuse("lane", Problem::UnknownLane { lane, known }).into());
            }
            roles.push(Role {
                source: Some(source.name.clone()),
                asks_for: source.model.clone(),
                model: model.name,
                lane,
                tenant: source.tenant.clone(),
                feature: source.feature.clone(),
                prompt_version: None,
            });
        }
        let plan = Plan::new(roles, reached, &lanes, &file.provider, seed);

        // A misspelt model would never be down, and the run would look like a success.
        let is_unknown = |name: &String| plan.models.iter().all(|model| model.name != *name);
        let mut overloads = file.provider.overloads.iter();
        if let Some(index) = overloads.position(|it| it.model.as_ref().is_some_and(is_unknown)) {
            let key = Key::new("provider").and("overloads").at(index).and("model");
            let expected = "a model that a source calls, or one under [provider.models]";
            return Err(self.error(&key, Problem::Expected(expected)).into());
        }

        let traces = || file.sources.iter().filter_map(|it| it.traced.as_ref());
        // A trace is over when its last call is, however long that waits.
        let drain = traces().next().map_or(Duration::ZERO, |_| DAY);
        let title = file.title.as_ref().filter(|title| !title.trim().is_empty());
        let title = title.or(self.origin.as_ref());
        let invalid =
            |it: WorkloadError| self.error(&Key::new("sources"), Problem::Mismatch(it.to_string()));
        Ok(Plan {
            title: title.map_or("Scenario", String::as_str).to_owned(),
            description: file.description.clone(),
            wall_time: START,
            warm_up: file.warm_up,
            end: file.end(),
            horizon: file.end() + drain,
            uses_permits,
            feeds: file.feeds(seed).map_err(invalid)?,
            tuning: self.tuning(),
            warnings: (config.warnings().into_iter())
                .chain(traces().filter_map(Trace::warning))
                .collect(),
            config,
            ..plan
        })
    }

    fn with_trace(&self, trace: &Trace, config: &Config) -> Result<File, ScenarioError> {
        let (mut file, top) = (File::clone(&self.file), Settings::of(config).top_lane());
        let is_top = |it: &&mut Source| it.lane.as_ref().is_none_or(|lane| *lane == top);
        let source = file.sources.iter_mut().find(is_top).ok_or_else(|| {
            let problem = Problem::Expected("a source in the top lane, for the trace to replace");
            self.error(&Key::new("sources"), problem)
        })?;
        (source.load, source.sizes) = (None, Vec::new());
        source.traced = Some(trace.clone());
        file.last_as_long_as_traces();
        check(&file).map_err(|(key, problem)| self.error(&key, problem))?;
        Ok(file)
    }
}

impl File {
    /// The arrivals and sizes of the sources that have a load. Bursts draw sizes as one worker would.
    pub(super) fn workload(&self, seed: u64) -> Workload {
        let source = |source: &Source| {
            Some(workload::Source {
                name: source.name.clone(),
                lane: source.lane.clone().unwrap_or_default(),
                model: source.model.clone(),
                sizes: source.sizes.clone(),
                load: match source.load? {
                    Load::Poisson(poisson) => workload::Load::Poisson(poisson),
                    Load::Workers(Workers { count, .. }) => workload::Load::Workers { count },
                    Load::Burst(_) | Load::Bursty(_) => workload::Load::Workers { count: 1 },
                },
            })
        };
        Workload {
            seed,
            warm_up: self.warm_up,
            duration: self.duration,
            estimate_bias: self.estimate_bias,
            sources: self.sources.iter().filter_map(source).collect(),
        }
    }

    fn feeds(&self, seed: u64) -> Result<Vec<Feed>, WorkloadError> {
        let traffic = self.workload(seed).traffic()?;
        // Inverted, so that durations are not drawn from the same numbers as sizes.
        let mut streams = Xoshiro256PlusPlus::seed_from_u64(!seed);
        let mut feeds = Vec::new();
        let mut demands = traffic.into_iter().map(|it| it.demand);
        let provider = Arc::new(self.provider.clone());
        for (caller, source) in self.sources.iter().enumerate() {
            let mut stream = streams.fork();
            let mut origin = || Origin {
                caller,
                active: source.active(self.end()),
                takes: source.takes.unwrap_or(self.provider.generation),
                provider: source.takes.is_none().then(|| Arc::clone(&provider)),
                max_tokens: source.max_tokens.map(|cap| cap.get().into()),
                cached_share: source.cached_share,
                is_stream: source.stream,
                estimate_error: self.estimate_error,
                rng: stream.fork(),
            };
            if let Some(trace) = &source.traced {
                feeds.push(origin().traced(trace.clone(), 1.0 + self.estimate_bias));
                continue;
            }
            match demands.next() {
                Some(Demand::Open(arrivals)) => feeds.push(origin().random(*arrivals)),
                Some(Demand::Closed(supplies)) => {
                    feeds.extend(supplies.into_iter().filter_map(|jobs| match source.load? {
                        Load::Workers(it) => Some(origin().worker(it.pause, jobs)),
                        Load::Burst(it) => Some(origin().bursts(it.calls, it.every, jobs)),
                        Load::Bursty(it) => Some(origin().bursty(it, jobs)),
                        Load::Poisson(_) => None,
                    }));
                }
                None => {}
            }
        }
        Ok(feeds)
    }
}
