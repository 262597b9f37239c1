//! `plugin test` fails when it should, and says where.

use std::fs;

use crate::OVERPANE;

#[test]
fn a_step_that_goes_otherwise_fails_its_scenario() {
    let agent = OVERPANE.init(&[]);
    let set = "merge = '/thermostat:desired-temp'";
    let cases = [
        (format!("{set}\nvalue = 99"), "it was refused: /thermostat:desired-temp: 99 is above"),
        (format!("{set}\nvalue = 60\nerror = {{}}"), "it succeeded, and an error was expected"),
        (format!("{set}\nvalue = 99\nerror.tag = 'in-use'"), "not the one expected"),
        (format!("{set}\nvalue = 99\nerror.message = 'below'"), "not the one expected"),
        (format!("{set}\nvalue = 60\nclient = 'who'"), "there is no client who"),
        (format!("{set}\nvalue = 60\ndatastore = 'effective'"), "effective cannot be written"),
        (format!("{set}\nread = '/'"), "exactly one of"),
        (format!("{set}\nvalu = 1"), "unknown field `valu`"),
        (set.to_owned(), "give a `value`"),
        ("read = '/thermostat:actual-temp'\nexpect = 3".to_owned(), "expected 3, and found 65"),
        ("read = '/thermostat:actual-temp'\nabsent = true".to_owned(), "expected nothing"),
        ("read = '/thermostat:desired-temp'".to_owned(), "found nothing"),
        ("read = '/thermostat:temp'".to_owned(), "has no child temp"),
        ("notified = '/overpane-i2rs:released'\nwithin = 0.05".to_owned(), "found nothing"),
    ];
    let mut command = "plugin test agent/plugins/thermostat.wasm".to_owned();
    for (at, (step, _)) in cases.iter().enumerate() {
        fs::write(agent.outside(&format!("{at}.toml")), format!("\n[[step]]\n{step}")).unwrap();
        command += &format!(" {at}.toml");
    }
    let run = agent.run(&command);
    let reports: Vec<_> = run.out.split("FAILED").skip(1).collect();
    assert_eq!(reports.len(), cases.len(), "{}", run.out);
    for (report, (_, phrase)) in reports.iter().zip(&cases) {
        assert!(report.contains(phrase) && report.contains("line "), "no {phrase:?} in: {report}");
    }
    run.fails_with(&["14 of 14 scenarios failed"]);
    agent.run("plugin test agent/plugins/thermostat.wasm").fails_with(&["there is no scenario"]);
}
