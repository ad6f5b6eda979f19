//! Writes and reads a moment as the text of RFC 3339.

use std::time::{Duration, SystemTime};

use jiff::Timestamp;
use jiff::civil::{self, DateTime};
use jiff::fmt::temporal::Pieces;

/// Times are counted on a `DateTime`, since a `Timestamp` ends a day before the year 9999 does.
const EPOCH: DateTime = civil::datetime(1970, 1, 1, 0, 0, 0, 0);

/// Writes `time` in UTC, with as much of a fraction as it has. A time before 1970 is written as the start of that
/// year, and a time after 9999 as the end of that year.
pub fn format_time(time: SystemTime) -> String {
    let since_epoch = time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    format!("{}Z", EPOCH.saturating_add(since_epoch))
}

/// Reads `text` as the time since 1970. ISO 8601's shorter forms are read too, and a zone's name in brackets is
/// ignored.
pub(crate) fn parse_time(text: &str) -> Option<Duration> {
    let text = if text.ends_with(']') { text.split_once('[')?.0 } else { text };
    if let Ok(time) = text.parse::<Timestamp>() {
        return time.as_duration().try_into().ok();
    }
    // `9999-12-31T23:59:59Z` is a common way to write "never", and is past the last `Timestamp`.
    let pieces = Pieces::parse(text).ok()?;
    let local = pieces.date().to_datetime(pieces.time()?).duration_since(EPOCH);
    let offset = pieces.to_numeric_offset()?.duration_since(jiff::tz::Offset::UTC);
    local.checked_sub(offset)?.try_into().ok()
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use jiff::Timestamp;

    use super::{format_time, parse_time};

    const SECOND: i128 = 1_000_000_000;
    const DAY: i128 = 86_400 * SECOND;

    // Each part of a time has the nanoseconds that it adds, or `None` if it is refused.
    const DATES: &[(&str, Option<i128>)] = &[
        ("2030-01-02", Some(21_916 * DAY)),
        ("20300102", Some(21_916 * DAY)),
        ("2030-0102", None),
        ("+002030-01-02", Some(21_916 * DAY)),
        ("2024-02-29", Some(19_782 * DAY)),
        ("2100-02-29", None),
        ("2030-13-01", None),
        ("2030-00-01", None),
        ("2030-04-00", None),
        ("1969-12-31", Some(-DAY)),
        ("0000-01-01", Some(-719_528 * DAY)),
        ("30-1-2", None),
        ("203é-01-02", None),
        ("", None),
    ];
    const SEPARATORS: &[(&str, Option<i128>)] = &[("T", Some(0)), ("t", Some(0)), (" ", Some(0)), ("_", None)];
    const CLOCKS: &[(&str, Option<i128>)] = &[
        ("03:04:05", Some(11_045 * SECOND)),
        ("030405", Some(11_045 * SECOND)),
        ("03:04", Some(11_040 * SECOND)),
        ("0304", Some(11_040 * SECOND)),
        ("03", Some(10_800 * SECOND)),
        ("03:0405", None),
        ("23:59:60", Some(DAY - SECOND)),
        ("24:00", None),
        ("03:60", None),
        ("03:04:05.6", Some(11_045_600_000_000)),
        ("03:04:05,123456789", Some(11_045_123_456_789)),
        ("03:04:05.1234567891", None),
        ("03:04:05.", None),
        ("03:04.5", None),
        ("3:04", None),
        ("03:04:05:06", None),
        ("", None),
    ];
    const OFFSETS: &[(&str, Option<i128>)] = &[
        ("Z", Some(0)),
        ("z", Some(0)),
        ("+01:00", Some(-3_600 * SECOND)),
        ("-0130", Some(5_400 * SECOND)),
        ("+01", Some(-3_600 * SECOND)),
        ("-00:00", Some(0)),
        ("+01:02:03", Some(-3_723 * SECOND)),
        ("+01:02:03.6", Some(-3_723_600_000_000)),
        ("+25:59", Some(-93_540 * SECOND)),
        ("+26:00", None),
        ("+01:60", None),
        ("+1", None),
        (" Z", None),
        ("Z1", None),
        ("", None),
    ];
    const ZONES: &[(&str, Option<i128>)] =
        &[("", Some(0)), ("[Europe/Paris]", Some(0)), ("[UTC][u-ca=iso8601]", Some(0)), ("[UTC", None)];

    #[test]
    fn days_over_eight_thousand_years_are_written_as_timestamps_and_read_back() {
        for day in (0..50_000).chain((50_000..2_900_000).step_by(97)) {
            let since =
                Duration::new(day * 86_400 + day * 7 % 86_400, [0, 500_000_000, 120, 999_999_999][day as usize % 4]);
            let text = format_time(SystemTime::UNIX_EPOCH + since);
            assert_eq!(text, Timestamp::try_from(SystemTime::UNIX_EPOCH + since).expect("in range").to_string());
            assert_eq!(parse_time(&text), Some(since));
        }
    }

    #[test]
    fn every_form_is_read_as_the_sum_of_its_parts_or_refused() {
        let mut cases = vec![(String::new(), Some(0))];
        for parts in [DATES, SEPARATORS, CLOCKS, OFFSETS, ZONES] {
            for (start, sum) in std::mem::take(&mut cases) {
                for (end, nanos) in parts {
                    cases.push((format!("{start}{end}"), sum.zip(*nanos).map(|(sum, nanos)| sum + nanos)));
                }
            }
        }
        for (text, nanos) in cases {
            let expected = nanos.and_then(|nanos| u64::try_from(nanos).ok()).map(Duration::from_nanos);
            assert_eq!(parse_time(&text), expected, "{text}");
        }
    }

    #[test]
    fn the_last_day_of_9999_is_written_and_read() {
        let last_second = Duration::from_secs(253_402_300_799);
        assert_eq!(format_time(SystemTime::UNIX_EPOCH + last_second), "9999-12-31T23:59:59Z");
        assert_eq!(parse_time("9999-12-31T23:59:59Z"), Some(last_second));
        assert_eq!(parse_time("9999-12-31T23:59:59-01:00"), Some(last_second + Duration::from_secs(3_600)));
    }

    #[test]
    fn a_time_outside_the_range_is_written_as_the_nearest_end() {
        assert_eq!(format_time(SystemTime::UNIX_EPOCH - Duration::from_secs(1)), "1970-01-01T00:00:00Z");
        let far = SystemTime::UNIX_EPOCH + Duration::from_secs(1 << 39);
        assert_eq!(format_time(far), "9999-12-31T23:59:59.999999999Z");
    }
}
