use super::Scenario;
use crate::emulator;
use crate::workload::night_batch;

#[test]
fn the_shipped_night_batch_is_the_one_that_the_examples_use() {
    let shipped = Scenario::shipped("night-batch").unwrap();

    for seed in 0..3 {
        let coded = night_batch(seed);
        assert_eq!(shipped.file.workload(seed), coded.workload);
        let provider = shipped.provider().clone();
        assert_eq!(emulator::Config { seed, ..provider }, coded.provider);
    }
    assert!(shipped.file.quotalane.is_none(), "it must use the defaults");
}
