//! Replicas whose configs differ.

use super::*;

#[tokio::test]
async fn each_replica_holds_the_sum_to_its_own_limit() {
    let world = World::new().await;
    let [old, new] = world.team();
    let (large, small) = (old.open("m", &sliding(20)), new.open("m", &sliding(10)));

    assert_eq!((new.take_all(&small), old.take_all(&large)), (10, 10));
    assert_eq!(new.level(&small), -10);
}

#[tokio::test]
async fn another_kind_of_meter_takes_over_what_is_spent() {
    let world = World::new().await;
    let [old, new] = world.team();
    let bucket = MeterSpec::Bucket {
        capacity: 10,
        refill: 10,
        per: MINUTE,
        lenient: false,
    };
    let meters = [old.open("m", &sliding(10)), new.open("m", &bucket)];

    let taken = (0..20).filter_map(|turn| [&old, &new][turn % 2].take(&meters[turn % 2], 1));

    assert_eq!(taken.count(), 10);
}

#[tokio::test]
async fn a_limit_over_another_window_counts_the_same_calls() {
    let world = World::new().await;
    let [old, new] = world.team();
    let minute = old.open("model:limit:m:requests:60", &sliding(30));
    old.take(&minute, 7).unwrap();
    world.pass(20 * SECOND);
    old.take(&minute, 2).unwrap();
    let spec = MeterSpec::Sliding {
        capacity: 5,
        hold: 10 * SECOND,
    };
    let ten_seconds = new.open("model:limit:m:requests:10", &spec);

    assert_eq!(new.level(&ten_seconds), 3);
    old.take(&minute, 1).unwrap();
    assert_eq!(new.take_all(&ten_seconds), 2);
    assert_eq!(old.take_all(&minute), 30 - 12);
}
