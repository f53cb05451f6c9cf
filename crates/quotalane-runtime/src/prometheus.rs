//! Renders the metrics for a Prometheus scrape.

use std::time::Duration;

use metrics_exporter_prometheus::{BuildError, Matcher, PrometheusBuilder, PrometheusHandle};

use crate::gate::Gate;
use crate::telemetry::metrics::names::{DURATION, ESTIMATE_RATIO, WAIT};

const SECONDS: [f64; 15] = [
    0.001, 0.01, 0.05, 0.1, 0.25, 0.5, 1.0, 2.0, 5.0, 10.0, 30.0, 60.0, 300.0, 900.0, 3_600.0,
];
const RATIOS: [f64; 11] = [0.25, 0.5, 0.8, 0.9, 0.95, 1.0, 1.05, 1.1, 1.25, 2.0, 4.0];
/// The exporter keeps every histogram sample until it is swept, even if nobody scrapes.
const SWEEP_EVERY: Duration = Duration::from_secs(5);

/// The process's Prometheus recorder, with buckets that suit Quotalane's histograms.
///
/// ```
/// # async fn example(gate: quotalane::Gate) -> Result<(), quotalane::RecorderInstalled> {
/// let prometheus = quotalane::Prometheus::install()?;
/// // In the handler for `/metrics`:
/// let page: String = prometheus.render(&gate);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
pub struct Prometheus(PrometheusHandle);

/// The process has a `metrics` recorder already.
#[derive(Debug, thiserror::Error)]
#[error(
    "a metrics recorder is installed already; keep it, and call `Gate::record_gauges` before \
     each export"
)]
pub struct RecorderInstalled(#[source] BuildError);

impl Prometheus {
    /// Installs the global `metrics` recorder. Do so before the first call is made.
    ///
    /// # Panics
    ///
    /// Outside a tokio runtime.
    pub fn install() -> Result<Self, RecorderInstalled> {
        let buckets = [
            (WAIT, &SECONDS[..]),
            (DURATION, &SECONDS[..]),
            (ESTIMATE_RATIO, &RATIOS[..]),
        ];
        let handle = (buckets.into_iter())
            .try_fold(PrometheusBuilder::new(), |builder, (name, bounds)| {
                builder.set_buckets_for_metric(Matcher::Full(name.into()), bounds)
            })
            .and_then(PrometheusBuilder::install_recorder)
            .map_err(RecorderInstalled)?;
        let swept = handle.clone();
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_EVERY).await;
                swept.run_upkeep();
            }
        });
        Ok(Self(handle))
    }

    /// All of the process's metrics in the text format, with `gate`'s gauges brought up to date.
    pub fn render(&self, gate: &Gate) -> String {
        gate.record_gauges();
        self.0.render()
    }
}
