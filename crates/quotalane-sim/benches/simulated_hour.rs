//! Times one simulated hour of the night batch.

use std::error::Error;

use quotalane_sim::simulation::{Scenario, Simulation};
// Outside a paused runtime, this is the real clock.
use tokio::time::Instant;

const RUNS: usize = 5;

fn main() -> Result<(), Box<dyn Error>> {
    let text = include_str!("../scenarios/night-batch.toml");
    let hour: Scenario = (text.replace(r#"duration = "20m""#, r#"duration = "1h""#)).parse()?;
    let compared = Simulation::of(hour);
    let alone = compared.clone().without_baselines();

    for (name, simulation) in [("Quotalane alone", alone), ("with the baselines", compared)] {
        let (mut times, mut minutes) = (Vec::new(), 0);
        for _ in 0..RUNS {
            let start = Instant::now();
            minutes = simulation.run()?.duration_ms / 60_000;
            times.push(start.elapsed());
        }
        times.sort_unstable();
        let median = times[RUNS / 2];
        println!("{minutes} minutes, {name}: {median:.0?} (median of {RUNS})");
    }
    Ok(())
}
