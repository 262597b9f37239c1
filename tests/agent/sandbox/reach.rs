//! A plugin's YANG, manifest and operations stay within its own modules.

use overpane_harness::rogue::{self, says};
use serde_json::json;

use super::{data, other_modules_are_writable, with_rogue};
use crate::{EPHEMERAL, OVERPANE, RUNNING};

#[test]
fn the_administrators_call_lends_no_reach() {
    let (agent, admin) = with_rogue();
    let extra = "module extra { namespace extra; prefix e; import rogue { prefix r; } augment /r:box { leaf note { type string; } } }";
    agent.install("extra.yang", extra).ok();
    let before = data(&admin);
    for edit in [
        r#"ietf-netconf-acm:nacm {"enable-nacm": false}"#,
        r#"overpane-agent:clients/client=low {"priority": 99}"#,
        r#"overpane-agent:plugins/plugin=rogue {"grants": {"store": true}}"#,
        "thermostat:desired-temp 60",
        r#"rogue:box {"extra:note": "x"}"#,
    ] {
        let reply = rogue::run(&admin, "rogue", &format!("edit {edit}"));
        assert_eq!(
            reply.json()["ietf-restconf:errors"]["error"][0]["error-app-tag"],
            "plugin-misbehaved",
            "{edit}"
        );
    }
    assert_eq!(data(&admin), before);

    let own = r#"edit rogue:box/item=local {"size": 5}"#;
    rogue::run(&agent.client("low"), "rogue", own).error(403, "access-denied");
    rogue::ask(&admin, "rogue", own);
    assert_eq!(admin.read("data/rogue:box/item=local/size"), 5);
}

#[test]
fn a_mark_on_another_module_needs_a_grant_and_never_reaches_the_agents() {
    let (agent, admin) = with_rogue();
    agent
        .install(
            "plain.yang",
            "module plain { namespace plain; prefix p; leaf knob { type uint8; } }",
        )
        .ok();
    let marking = |path: &str| {
        OVERPANE.rogue("marker").manifest(&format!("[[mark]]\npath = '{path}'\nephemeral = true"))
    };
    let write = || agent.client("low").send("PATCH", EPHEMERAL, json!({"plain:knob": 1}));
    let before = data(&admin);

    marking("/plain:knob")
        .install(&agent)
        .fails_with(&["would mark the module plain", "mark = [\"plain\"]"]);
    let asking = marking("/plain:knob").needs("mark = ['plain']");
    asking.install(&agent).fails_with(&["overpane plugin grant marker mark plain"]);
    write().error(400, "invalid-value");
    assert_eq!(data(&admin), before);

    agent.run("plugin grant marker mark overpane-agent").ok();
    marking("/overpane-agent:clients")
        .needs("mark = ['overpane-agent']")
        .install(&agent)
        .fails_with(&["which nothing may do"]);
    agent.run("plugin grant marker mark plain").ok();
    asking.install(&agent).ok();
    write().ok();
}

#[test]
fn augments_and_deviations_need_grants() {
    let (agent, admin) = with_rogue();
    let reaching = |statement: &str| OVERPANE.rogue("guest").importing("rogue").with(statement);
    let augmenting =
        reaching("augment /rogue:box { container annex { leaf on-validate { type string; } } }");
    augmenting.install(&agent).fails_with(&["would augment the module rogue"]);
    reaching("deviation /rogue:run { deviate not-supported; }")
        .install(&agent)
        .fails_with(&["would deviate the module rogue"]);
    let bare = "module bare { namespace bare; prefix b; import overpane-agent { prefix a; } augment /a:clients { leaf x { type string; } } }";
    agent.install("bare.yang", bare).fails_with(&["which nothing may do"]);

    agent.run("plugin grant guest augment rogue").ok();
    augmenting.needs("augment = ['rogue']").install(&agent).ok();
    let error = admin
        .send("PATCH", RUNNING, json!({"rogue:box": {"guest:annex": {"on-validate": "refuse x"}}}))
        .error(400, "invalid-value");
    assert_eq!(error["error-info"]["overpane-i2rs:plugin"], "guest");
}

#[test]
fn a_constraint_that_looks_at_another_module_needs_a_grant() {
    let (agent, admin) = with_rogue();
    let looking = |statement: &str| OVERPANE.rogue("nosy").importing("thermostat").with(statement);
    for statement in [
        "leaf copy { type leafref { path /thermostat:desired-temp; } }",
        "container guard { must 'not(../thermostat:desired-temp = 60)'; }",
        "leaf other { when '/thermostat:desired-temp'; type string; }",
    ] {
        looking(statement)
            .install(&agent)
            .fails_with(&["would read the module thermostat", "read = [\"thermostat\"]"]);
    }
    for condition in ["count(//*) > 3", "contains(/, \"low\")", "following::*", "../*"] {
        looking(&format!("container guard {{ must '{condition}'; }}"))
            .install(&agent)
            .fails_with(&["would read the module"]);
    }
    other_modules_are_writable(&admin);

    agent.run("plugin grant nosy read thermostat").ok();
    looking("container guard { must 'not(../thermostat:desired-temp = 60)'; }")
        .needs("read = ['thermostat']")
        .install(&agent)
        .ok();
    admin.send("PATCH", RUNNING, json!({"thermostat:desired-temp": 60})).is(412);
}

#[test]
fn no_plugin_can_stand_in_for_another_or_for_the_agent() {
    let (agent, _) = with_rogue();
    OVERPANE
        .rogue("twin")
        .manifest("[[module]]\nname = 'thermostat'")
        .install(&agent)
        .fails_with(&["both serve the module thermostat"]);
    OVERPANE
        .rogue("twin")
        .manifest("[[module]]\nname = 'ietf-netconf-acm'")
        .install(&agent)
        .fails_with(&["is the agent's own"]);
    for rpc in ["remove-plugin", "reload-plugin", "rollback-plugin"] {
        agent
            .client("high")
            .call(&format!("overpane-agent:{rpc}"), json!({"name": "rogue"}))
            .error(403, "access-denied");
    }
    rogue::install(&agent.client("high"), OVERPANE.rogue("twin").bytes())
        .error(403, "access-denied");
}

#[test]
fn yang_that_expands_without_end_stops_only_the_compiler() {
    let (agent, admin) = with_rogue();
    let groupings: String = (1..40)
        .map(|n| {
            format!(
                "grouping g{n} {{ container a {{ uses g{0}; }} container b {{ uses g{0}; }} }}\n",
                n - 1
            )
        })
        .collect();
    let bomb = OVERPANE.rogue("bomb").with(&format!(
        "grouping g0 {{ leaf x {{ type string; }} }}\n{groupings} container top {{ uses g39; }}"
    ));
    let error = rogue::install(&admin, bomb.bytes()).error(400, "invalid-value");
    says(&error["error-message"], "compiling the YANG failed");
    assert!(agent.memory() < 512 << 20);
    other_modules_are_writable(&admin);
}
