//! Turns a scenario and a seed into calls.

use std::ops::Range;
use std::time::Duration;

use jiff::Timestamp;
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::Scenario;
use super::error::{Key, Problem};
use super::file::{Load, Source};
use crate::emulator::Latency;
use crate::simulation::feed::{Feed, Origin, Timed, Worker};
use crate::simulation::plan::{Cast, Plan, Role, Tags};
use crate::simulation::survey::survey;
use crate::simulation::{Overrides, ScenarioError, SimulationError};
use crate::workload::{self, Demand, Workload};

/// A Monday's midnight in UTC, so that the provider's daily windows are calendar days.
const START: Timestamp = Timestamp::constant(1_767_571_200, 0);

impl Scenario {
    pub(in crate::simulation) fn plan(
        &self,
        overrides: &Overrides,
        reached: &[String],
    ) -> Result<Plan, SimulationError> {
        let file = &self.file;
        let seed = overrides.seed.unwrap_or(file.seed);
        let config = overrides.config_or(&self.config);
        if file.sources.is_empty() {
            let problem = Problem::Expected("at least one [[sources]] table, unless replaying");
            return Err(self.error(&Key::new("sources"), problem).into());
        }

        let models = survey(&config, file.sources.iter().map(|it| it.model.as_str()))?;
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

        let cast = Cast::new(roles, reached, &lanes, &file.provider, seed);
        self.check_overloads(&cast)?;

        let title = file.title.as_ref().filter(|title| !title.trim().is_empty());
        let title = title.or(self.origin.as_ref());
        Ok(Plan {
            title: title.map_or("Scenario", String::as_str).to_owned(),
            description: file.description.clone(),
            seed,
            wall_time: START,
            warm_up: file.warm_up,
            end: file.end(),
            horizon: file.end(),
            feeds: self.feeds(seed)?,
            tuning: self.tuning(),
            warnings: config.warnings(),
            config,
            cast,
        })
    }

    /// A misspelt model would never be down, and the run would look like a success.
    fn check_overloads(&self, cast: &Cast) -> Result<(), ScenarioError> {
        let is_unknown = |name: &String| cast.models.iter().all(|model| model.name != *name);
        let mut overloads = self.file.provider.overloads.iter();
        let Some(index) = overloads.position(|it| it.model.as_ref().is_some_and(is_unknown)) else {
            return Ok(());
        };
        let key = Key::new("provider").and("overloads").at(index).and("model");
        let expected = "a model that a source calls, or one under [provider.models]";
        Err(self.error(&key, Problem::Expected(expected)))
    }

    /// The sources' arrivals and sizes. A burst draws its sizes as one worker would.
    pub(super) fn workload(&self, seed: u64) -> Workload {
        let mut phases = Xoshiro256PlusPlus::seed_from_u64(seed);
        let source = |source: &Source| workload::Source {
            name: source.name.clone(),
            lane: source.lane.clone().unwrap_or_default(),
            model: source.model.clone(),
            sizes: source.sizes.clone(),
            load: match source.load {
                Load::Workers(workers) => workload::Load::Workers(workers.count),
                Load::Burst(_) => workload::Load::Workers(1),
                Load::Poisson(poisson) => workload::Load::Poisson(workload::Poisson {
                    calls: poisson.calls,
                    per: poisson.per,
                    spike: poisson.spike.map(|spike| {
                        let drawn = phases.random_range(Duration::ZERO..spike.every);
                        workload::Spike {
                            calls: spike.calls,
                            lasts: spike.lasts,
                            every: spike.every,
                            phase: spike.phase.map_or(drawn, |phase| phase.0),
                        }
                    }),
                }),
            },
        };
        Workload {
            seed,
            warm_up: self.file.warm_up,
            duration: self.file.duration,
            estimate_bias: self.file.estimate_bias,
            sources: self.file.sources.iter().map(source).collect(),
        }
    }

    fn feeds(&self, seed: u64) -> Result<Vec<Feed>, ScenarioError> {
        let traffic = (self.workload(seed).traffic()).map_err(|error| {
            self.error(&Key::new("sources"), Problem::Mismatch(error.to_string()))
        })?;
        // Inverted, so that durations are not drawn from the same numbers as sizes.
        let mut streams = Xoshiro256PlusPlus::seed_from_u64(!seed);
        let mut feeds = Vec::new();
        for (caller, (source, traffic)) in self.file.sources.iter().zip(traffic).enumerate() {
            let mut stream = streams.fork();
            let mut origin = || Origin {
                caller,
                active: source.active(self.file.end()),
                takes: source.takes.unwrap_or(self.file.provider.generation),
                rng: stream.fork(),
            };
            match traffic.demand {
                Demand::Open(arrivals) => {
                    let origin = origin();
                    feeds.push(Feed::Timed(Timed::Random { arrivals, origin }));
                }
                Demand::Closed(supplies) => {
                    feeds.extend(supplies.into_iter().map(|jobs| source.feed(jobs, origin())));
                }
            }
        }
        Ok(feeds)
    }
}

impl Source {
    pub(super) fn active(&self, end: Duration) -> Range<Duration> {
        self.from..self.until.map_or(end, |until| until.0.min(end))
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
            Load::Burst(burst) => {
                return Feed::Timed(Timed::Bursts {
                    jobs,
                    calls: burst.calls,
                    every: burst.every.map(|every| every.0),
                    origin,
                });
            }
            Load::Workers(workers) => workers.pause,
            Load::Poisson(_) => None,
        };
        Feed::Worker(Worker {
            jobs,
            pause: pause.unwrap_or(Latency::exactly(Duration::ZERO)),
            origin,
        })
    }
}
