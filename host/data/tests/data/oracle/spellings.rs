//! Texts to try as values: right and wrong, canonical and not.

#[rustfmt::skip]
const GROUPS: &[&[&str]] = &[
    &["a", "b", "c", "eth0", "abc1", "b2", "", " ", " a ", "é√𝄞", "a<&>b", "it's", "\"q\"", "a\tb\nc",
      "a\rb", "a\u{1}", "a b", "*", "longer-than-fourteen-bytes", "a\\b", "a\u{ffff}"],
    &["0", "1", "2", "3", "7", "10", "60", "100", "+01", "007", "-0", "-1", "-10", "127", "128",
      "-128", "-129", "255", "256", "999", "1000", "1500", "32767", "65535", "65536", "2147483647",
      "2147483648", "-2147483648", "4294967295", "4294967296", "9223372036854775807",
      "9223372036854775808", "-9223372036854775808", "-9223372036854775809",
      "18446744073709551615", "18446744073709551616", " 5 ", "0x10", "1e2", "--1", "+-1", "+", "1 2"],
    &["1.0", "1.5", "-1.5", "-1.51", "+01.50", "1.500", "0.001", "-0.0", "100.01", "1.", ".5",
      "9.223372036854775807", "9.223372036854775808", "-9.223372036854775808", "1.2.3"],
    &["true", "false", "TRUE", " true "],
    &["dry", "wet", "hard frost", "drought", " dry ", "pick", "pick prune", " spray  prune ",
      "pick pick", "pick dig"],
    &["AA==", "AQID", "AQIDBA==", "AQIDBAU=", "AQ", "AQ=", "AR==", "AQ ID", "A?=="],
    &["{orchard}apple", "{~orchard}pear", "pear", "{orchard}fruit", "{orchard}fig", "{orchard}keeps",
      "{orchard}quince", "{orchard-bees}medlar", "medlar", "{nowhere}apple", " {orchard}apple ",
      ":apple"],
    &["/", "/{orchard}farm", "/{orchard}farm/{~orchard}season", "/{orchard}farm/{~orchard}row",
      "/{orchard}farm/{~orchard}gates[.='01']", "/{orchard}farm/{~orchard}gates[1]",
      "/{orchard}shed[ {~orchard}name = \"a\" ]/{~orchard}stores", "/{orchard}shed[{~orchard}name='1']",
      "/{orchard}farm/{~orchard}row[{~orchard}field=\"it's\"][{~orchard}number='+1']/{orchard-bees}hive",
      "/{orchard}farm/{~orchard}row[{~orchard}number='1'][{~orchard}field='a']",
      "/{orchard}farm/{~orchard}row[{~orchard}field='a']", "/{orchard}farm/{~orchard}harvested",
      "/{orchard}farm/{~orchard}crops[.='{orchard}pear']", "/{orchard}farm/{~orchard}nothing",
      "/farm", "{orchard}farm", "/{orchard}farm/..", "//{orchard}farm"],
    &["192.0.2.1", "192.0.2.2", "0.0.0.0", "224.0.0.9", "192.0.2.1%eth0", "192.0.2.256", "192.0.02.1",
      "192.0.2.0/24", "192.0.2.77/24", "192.0.2.1/32", "10.1.2.3/0", "192.0.2.0/33"],
    &["2001:db8::1", "2001:DB8:0:0:0:0:0:1", "2001:0db8:0:0:1:0:0:1", "2001:db8::1:1:1:1:1", "::",
      "FE80::1%Eth0", "::FFFF:192.0.2.1", "64:ff9b::192.0.2.1", "ff02::1", "1::2::3",
      "2001:db8::/32", "2001:DB8::FF/64", "::1/128", "2001:db8::1/0", "::/129", "2001:db8::/08"],
    &["example.com", "Example.COM.", "-a.example", "https://example.com/a?b=c", "1.3.6.1", "0:1:2",
      "$0$secret", "+01:00"],
    &["00:00:5e:00:53:01", "00:00:5E:00:53:AB", "00:00:5e:00:53", "0A:0b",
      "123E4567-E89B-12D3-A456-426614174000"],
    &["2026-03-01T00:30:00Z", "2026-03-01T00:30:00+00:00", "2026-03-01T00:30:00-00:00",
      "2026-03-01T00:30:00.250+02:00", "2024-02-28T23:59:59-05:30", "1969-12-31T23:59:59+01:00",
      "2026-13-01T00:00:00Z", "2026-02-30T00:00:00+00:00", "2016-12-31T23:59:60+00:00",
      "2026-03-01T00:30:00", "2026-03-01"],
];

pub(super) fn all() -> impl Iterator<Item = &'static str> {
    GROUPS.iter().flat_map(|group| group.iter().copied())
}
