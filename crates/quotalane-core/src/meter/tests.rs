use super::*;

const MINUTE: Duration = Duration::from_secs(60);

fn at(seconds: u64) -> Moment {
    Moment::default() + Duration::from_secs(seconds)
}

fn utc(text: &str) -> Moment {
    text.parse::<jiff::Timestamp>().unwrap().into()
}

fn charge(meter: &mut dyn Meter, serial: u64, at: Moment, amount: u64) -> Receipt {
    let receipt = Receipt { at, serial };
    meter.charge(receipt, amount);
    receipt
}

fn sliding(capacity: u64) -> Box<dyn Meter> {
    let hold = MINUTE;
    MeterSpec::Sliding { capacity, hold }.build()
}

fn bucket(capacity: u64) -> Box<dyn Meter> {
    let spec = MeterSpec::Bucket {
        capacity,
        refill: 600,
        per: MINUTE,
        lenient: false,
    };
    spec.build()
}

fn pacific(capacity: u64) -> Box<dyn Meter> {
    let zone = TimeZone::posix("PST8PDT,M3.2.0,M11.1.0").unwrap();
    let period = Period::Day;
    MeterSpec::Calendar {
        capacity,
        period,
        zone,
    }
    .build()
}

#[test]
fn a_sliding_charge_comes_back_one_window_later() {
    let mut meter = sliding(100);
    charge(&mut *meter, 0, at(0), 60);
    charge(&mut *meter, 1, at(30), 40);

    assert_eq!(meter.ready_at(at(31), 60), at(60));
    assert_eq!(meter.ready_at(at(31), 61), at(90));
    assert_eq!(meter.ready_at(at(31), 101), at(120));
    assert_eq!(meter.level(at(59)), 0);
    assert_eq!(meter.level(at(60)), 60);
}

#[test]
fn a_refund_for_an_expired_slot_frees_nothing() {
    let mut meter = sliding(100);
    let old = charge(&mut *meter, 0, at(0), 90);
    let new = charge(&mut *meter, 1, at(61), 100);

    meter.refund(at(62), old, 90);
    assert_eq!(meter.level(at(62)), 0);
    meter.refund(at(62), new, 30);
    assert_eq!(meter.level(at(62)), 30);
}

#[test]
fn a_bucket_refills_at_its_rate_up_to_its_burst() {
    let mut meter = bucket(100);
    charge(&mut *meter, 0, at(0), 150);

    assert_eq!(meter.level(at(0)), -50);
    assert_eq!(meter.ready_at(at(0), 20), at(7));
    assert_eq!(meter.level(at(7)), 20);
    assert_eq!(meter.level(at(1_000)), 100);
}

#[test]
fn a_bucket_refunds_only_what_would_not_have_spilled() {
    let mut meter = bucket(600);
    let first = charge(&mut *meter, 0, at(0), 500);
    let second = charge(&mut *meter, 1, at(40), 500);

    // Without the first charge the bucket would have been full, at 600, before the second.
    meter.refund(at(40), first, 500);
    assert_eq!(meter.level(at(40)), 100);
    meter.refund(at(40), second, 200);
    assert_eq!(meter.level(at(40)), 300);
}

#[test]
fn an_absurd_charge_closes_a_bucket_for_ten_periods_at_most() {
    let mut meter = bucket(600);
    charge(&mut *meter, 0, at(0), u64::MAX);

    assert_eq!(meter.ready_at(at(0), 0), at(600));
}

#[test]
fn a_calendar_resets_at_local_midnight_across_daylight_saving() {
    let mut meter = pacific(10);
    let now = utc("2026-03-08T09:00:00Z");
    charge(&mut *meter, 0, now, 10);

    assert_eq!(meter.ready_at(now, 1), utc("2026-03-09T07:00:00Z"));
    assert_eq!(meter.level(utc("2026-03-09T06:59:59Z")), 0);
    assert_eq!(meter.level(utc("2026-03-09T07:00:00Z")), 10);
}

#[test]
fn yesterdays_refund_does_not_count_today() {
    let mut meter = pacific(10);
    let yesterday = charge(&mut *meter, 0, utc("2026-01-02T07:59:00Z"), 8);
    let now = utc("2026-01-02T08:01:00Z");
    charge(&mut *meter, 1, now, 10);

    meter.refund(now, yesterday, 8);

    assert_eq!(meter.level(now), 0);
}
