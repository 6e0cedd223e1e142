//! Times on the wall clock, as people write and read them.

use std::time::SystemTime;

use anyhow::{Context as _, Result};
use jiff::{Timestamp, ToSpan as _, Zoned, civil, tz::TimeZone};

pub fn now() -> Zoned {
    Timestamp::now().to_zoned(TimeZone::system())
}

/// `2026-12-23 03:15:00`
pub fn local(time: SystemTime) -> String {
    let zoned = Timestamp::try_from(time).map(|it| it.to_zoned(TimeZone::system()));
    zoned.map(|it| it.strftime("%F %T").to_string()).unwrap_or_default()
}

/// The seconds that the local time was ahead of UTC, so many seconds after 1970.
pub fn offset_at(unix_time: f64) -> i32 {
    Timestamp::from_second(unix_time as i64)
        .map_or(0, |it| TimeZone::system().to_offset(it).seconds())
}

/// `10m` is so long before `now`. `03:15` is the first such time from `after` on, or else the last
/// before `now`.
pub fn parse(text: &str, now: &Zoned, after: Option<SystemTime>) -> Result<SystemTime> {
    let (trimmed, zone) = (text.trim(), now.time_zone());
    let ago = || {
        now.timestamp()
            .checked_sub(humantime::parse_duration(trimmed.trim_end_matches(" ago")).ok()?)
            .ok()
    };
    let dated =
        || Some(trimmed.parse::<civil::DateTime>().ok()?.to_zoned(zone.clone()).ok()?.timestamp());
    let of_day = || {
        let padded =
            if trimmed.find(':')? == 1 { format!("0{trimmed}") } else { trimmed.to_owned() };
        let time = padded.parse::<civil::Time>().ok().filter(|_| !padded.contains(['+', '-']))?;
        let near = after.map_or(Some(now.timestamp()), |it| it.try_into().ok())?;
        let on = |days: i64| {
            let date = near.to_zoned(zone.clone()).date().checked_add(days.days()).ok()?;
            Some(date.to_datetime(time).to_zoned(zone.clone()).ok()?.timestamp())
        };
        match after {
            Some(_) => on(0).filter(|&it| it > near).or_else(|| on(1)),
            None => on(0).filter(|&it| it <= near).or_else(|| on(-1)),
        }
    };
    let exact = || (trimmed == "now").then(|| now.timestamp()).or_else(|| trimmed.parse().ok());
    let time = exact().or_else(ago).or_else(dated).or_else(of_day);
    time.map(SystemTime::from).with_context(|| format!("expected a time such as 10m, 03:15, '2026-12-23 03:15' or 2026-12-23T03:15:00Z, not '{text}'"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_is_in_the_readers_zone_and_a_time_of_day_is_the_nearest_that_fits() {
        let at = |text: &str| SystemTime::from(text.parse::<Timestamp>().unwrap());
        let now = Timestamp::try_from(at("2026-12-23T03:17:00+01"))
            .unwrap()
            .to_zoned(TimeZone::fixed(jiff::tz::offset(1)));
        for (text, after, time) in [
            ("10m", None, "2026-12-23T03:07:00+01"),
            ("3:15", None, "2026-12-23T03:15:00+01"),
            ("23:50:30", None, "2026-12-22T23:50:30+01"),
            ("03:20", Some("2026-12-23T03:15:00+01"), "2026-12-23T03:20:00+01"),
            ("00:10", Some("2026-12-20T23:50:00+01"), "2026-12-21T00:10:00+01"),
            ("2026-12-01 03:15", None, "2026-12-01T03:15:00+01"),
            ("2026-12-01T03:15:00Z", None, "2026-12-01T04:15:00+01"),
        ] {
            assert_eq!(parse(text, &now, after.map(at)).unwrap(), at(time), "{text}");
        }
        for text in ["", "10", "25:00", "03:15+02", "yesterday", "99999999999years"] {
            assert!(parse(text, &now, None).is_err(), "{text}");
        }
    }
}
