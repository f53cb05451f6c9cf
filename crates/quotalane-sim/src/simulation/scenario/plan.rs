//! Turns a scenario and a seed into calls.

use std::ops::Range;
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
use super::file::{Load, Source, Workers};
use crate::emulator::Latency;
use crate::simulation::bounds::DAY;
use crate::simulation::feed::{Feed, Origin, Timed, Worker};
use crate::simulation::plan::{Entry, Participants, Plan, Role, Tags};
use crate::simulation::survey::survey;
use crate::simulation::{Overrides, ScenarioError, SimulationError, Trace};
use crate::workload::{self, Demand, Workload};

/// A Monday's midnight in UTC, so that the provider's daily windows are calendar days.
const START: Timestamp = Timestamp::constant(1_767_571_200, 0);

impl Scenario {
    pub(in crate::simulation) fn plan(
        &self,
        overrides: &Overrides,
        reached: &[String],
    ) -> Result<Plan, SimulationError> {
        let config = overrides.config_or(&self.config);
        let traced = overrides
            .trace
            .as_ref()
            .map(|trace| self.with_trace(trace, &config));
        let seed = overrides.seed.unwrap_or(self.file.seed);
        (traced.transpose()?.as_ref().unwrap_or(self)).plan_under(config, seed, reached)
    }

    fn with_trace(&self, trace: &Trace, config: &Config) -> Result<Self, ScenarioError> {
        let (mut traced, top) = (self.clone(), Settings::of(config).top_lane());
        let is_top = |it: &&mut Source| it.lane.as_ref().is_none_or(|lane| *lane == top);
        let source = traced.file.sources.iter_mut().find(is_top).ok_or_else(|| {
            let problem = Problem::Expected("a source in the top lane, for the trace to replace");
            self.error(&Key::new("sources"), problem)
        })?;
        (source.load, source.sizes) = (None, Vec::new());
        source.traced = Some(trace.clone());
        traced.file.last_as_long_as_traces();
        check(&traced.file).map_err(|(key, problem)| self.error(&key, problem))?;
        Ok(traced)
    }

    fn plan_under(
        &self,
        config: Config,
        seed: u64,
        reached: &[String],
    ) -> Result<Plan, SimulationError> {
        let file = &self.file;
        if file.sources.is_empty() {
            let problem = Problem::Expected("at least one [[sources]] table, unless replaying");
            return Err(self.error(&Key::new("sources"), problem).into());
        }

        let models = survey(&config, file.sources.iter().map(|it| it.model.as_str()))?;
        // The layer skips a provider whose key is not set or whose API is another.
        let entry = if (models.iter().flatten()).any(|it| it.has_provider && it.is_routed) {
            Entry::Permits
        } else {
            Entry::Layer
        };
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
            roles.push(source.role(model.name, lane));
        }

        let participants = Participants::new(roles, reached, &lanes, &file.provider, seed);
        self.check_overloads(&participants)?;

        let traces = || file.sources.iter().filter_map(|it| it.traced.as_ref());
        // A trace is over when its last call is, however long that waits.
        let drain = traces().next().map_or(Duration::ZERO, |_| DAY);
        let title = file.title.as_ref().filter(|title| !title.trim().is_empty());
        let title = title.or(self.origin.as_ref());
        Ok(Plan {
            title: title.map_or("Scenario", String::as_str).to_owned(),
            description: file.description.clone(),
            seed,
            wall_time: START,
            warm_up: file.warm_up,
            end: file.end(),
            horizon: file.end() + drain,
            entry,
            feeds: self.feeds(seed)?,
            tuning: self.tuning(),
            warnings: (config.warnings().into_iter())
                .chain(traces().filter_map(Trace::warning))
                .collect(),
            config,
            participants,
        })
    }

    /// A misspelt model would never be down, and the run would look like a success.
    fn check_overloads(&self, participants: &Participants) -> Result<(), ScenarioError> {
        let is_unknown =
            |name: &String| participants.models.iter().all(|model| model.name != *name);
        let mut overloads = self.file.provider.overloads.iter();
        let Some(index) = overloads.position(|it| it.model.as_ref().is_some_and(is_unknown)) else {
            return Ok(());
        };
        let key = Key::new("provider").and("overloads").at(index).and("model");
        let expected = "a model that a source calls, or one under [provider.models]";
        Err(self.error(&key, Problem::Expected(expected)))
    }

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
            warm_up: self.file.warm_up,
            duration: self.file.duration,
            estimate_bias: self.file.estimate_bias,
            sources: self.file.sources.iter().filter_map(source).collect(),
        }
    }

    fn feeds(&self, seed: u64) -> Result<Vec<Feed>, ScenarioError> {
        let traffic = (self.workload(seed).traffic()).map_err(|error| {
            self.error(&Key::new("sources"), Problem::Mismatch(error.to_string()))
        })?;
        // Inverted, so that durations are not drawn from the same numbers as sizes.
        let mut streams = Xoshiro256PlusPlus::seed_from_u64(!seed);
        let mut feeds = Vec::new();
        let mut demands = traffic.into_iter().map(|it| it.demand);
        let provider = Arc::new(self.file.provider.clone());
        for (caller, source) in self.file.sources.iter().enumerate() {
            let mut stream = streams.fork();
            let mut origin = || Origin {
                caller,
                active: source.active(self.file.end()),
                takes: source.takes.unwrap_or(self.file.provider.generation),
                provider: source.takes.is_none().then(|| Arc::clone(&provider)),
                max_tokens: source.max_tokens.map(|cap| cap.get().into()),
                cached_share: source.cached_share,
                is_stream: source.stream,
                estimate_error: self.file.estimate_error,
                rng: stream.fork(),
            };
            if let Some(trace) = &source.traced {
                feeds.push(Feed::Timed(Timed::Traced {
                    trace: trace.clone(),
                    estimate_factor: 1.0 + self.file.estimate_bias,
                    origin: origin(),
                }));
                continue;
            }
            match demands.next() {
                None => {}
                Some(Demand::Open(arrivals)) => {
                    let origin = origin();
                    feeds.push(Feed::Timed(Timed::Random { arrivals, origin }));
                }
                Some(Demand::Closed(supplies)) => {
                    feeds.extend(supplies.into_iter().map(|jobs| source.feed(jobs, origin())));
                }
            }
        }
        Ok(feeds)
    }
}

impl Source {
    pub(super) fn active(&self, end: Duration) -> Range<Duration> {
        self.from..self.until.map_or(end, |until| until.min(end))
    }

    fn role(&self, model: String, lane: String) -> Role {
        Role {
            source: Some(self.name.clone()),
            asks_for: self.model.clone(),
            model,
            lane,
            tags: Tags {
                tenant: self.tenant.clone(),
                feature: self.feature.clone(),
                prompt_version: None,
            },
        }
    }

    fn feed(&self, jobs: workload::Jobs, origin: Origin) -> Feed {
        let pause = match self.load {
            Some(Load::Bursty(bursty)) => {
                return Feed::Timed(Timed::Bursty {
                    bursty,
                    jobs,
                    origin,
                });
            }
            Some(Load::Burst(burst)) => {
                return Feed::Timed(Timed::Bursts {
                    jobs,
                    calls: burst.calls,
                    every: burst.every,
                    origin,
                });
            }
            Some(Load::Workers(workers)) => workers.pause,
            Some(Load::Poisson(_)) | None => None,
        };
        Feed::Worker(Worker {
            jobs,
            pause: pause.unwrap_or(Latency::exactly(Duration::ZERO)),
            origin,
        })
    }
}
