//! Differential tests: libyang and this crate get the same documents, and must agree on them.

mod compare;
mod differences;
mod document;
mod faults;
mod generate;
pub(crate) mod libyang;
mod spellings;

use fastrand::Rng;
use overpane_data::codec::Format;
use overpane_schema::{Kind, ModuleSet, NodeId};

use crate::fixture::{DEPOT_TEXT, ORCHARD_TEXTS, seeds, standard, written};
use compare::Pair;
use document::Scalar;
use generate::Generator;

const FAULTS_PER_SEED: usize = 6;

/// Most of the alarm configuration is keyed by identities that the standard leaves to others.
const ALARM_TYPES: &str = "module pests { yang-version 1.1; namespace urn:pests; prefix p;
    import ietf-alarms { prefix al; }
    identity wasps { base al:alarm-type-id; } identity hornets { base wasps; } }";

/// Each seed gives a raw document, a valid one cut from it, and several with one change each.
fn agree_on_random_documents(set: &ModuleSet) {
    let pair = Pair::new(set);
    let mut generator = Generator::new(&pair.model);
    let (mut accepted, mut refused, mut nodes) = (0, 0, 0);
    let mut disagreements = Vec::new();
    for seed in seeds(25) {
        generator.rng = Rng::with_seed(seed);
        let raw = generator.document();
        let valid = generator.repaired(raw.clone());
        let changed: Vec<_> =
            (0..FAULTS_PER_SEED).map(|_| faults::inject(&mut generator, valid.clone())).collect();
        for document in [raw, valid].iter().chain(&changed) {
            for format in [Format::Json, Format::Xml] {
                let text = document.text(&pair.model, format);
                match pair.judge(format, &text) {
                    Ok(true) => (accepted, nodes) = (accepted + 1, nodes + document.size()),
                    Ok(false) => refused += 1,
                    Err(why) => disagreements.push(format!("seed {seed}: {why}\n  in {text}")),
                }
            }
        }
    }
    let average = nodes / accepted.max(1);
    println!("{accepted} accepted, of {average} nodes on average; {refused} refused");
    assert_none(disagreements);
    let fifth = (accepted + refused) / 5;
    assert!(accepted >= fifth && refused >= fifth, "{accepted} accepted, {refused} refused");
    assert!(average >= 8, "the accepted documents are nearly empty");
}

fn assert_none(mut disagreements: Vec<String>) {
    disagreements.sort_by_key(String::len);
    let shortest = disagreements[..disagreements.len().min(5)].join("\n");
    assert!(disagreements.is_empty(), "{} disagreements:\n{shortest}", disagreements.len());
}

macro_rules! module_sets {
    ($($name:ident: $set:expr;)*) => {$(
        #[test]
        fn $name() {
            libyang::in_utc(concat!("oracle::", stringify!($name)), || {
                agree_on_random_documents(&$set)
            });
        }
    )*};
}

module_sets! {
    agrees_on_every_statement: written(&ORCHARD_TEXTS);
    agrees_on_tangled_constraints: written(&[DEPOT_TEXT]);
    agrees_on_interfaces: standard(&["ietf-interfaces", "ietf-ip", "iana-if-type"]);
    agrees_on_routing: standard(&[
        "ietf-interfaces", "iana-if-type", "ietf-routing",
        "ietf-ipv4-unicast-routing", "ietf-ipv6-unicast-routing",
    ]);
    agrees_on_the_rib: standard(&["ietf-interfaces", "iana-if-type", "ietf-i2rs-rib"]);
    agrees_on_system: standard(&["ietf-system"]);
    agrees_on_access_lists:
        standard(&["ietf-interfaces", "iana-if-type", "ietf-access-control-list"]);
    agrees_on_hardware: standard(&["ietf-hardware", "iana-hardware"]);
    agrees_on_key_chains: standard(&["ietf-key-chain"]);
    agrees_on_access_control: standard(&["ietf-netconf-acm"]);
    agrees_on_topology:
        standard(&["ietf-network", "ietf-network-topology", "ietf-l3-unicast-topology"]);
    agrees_on_vrrp: standard(&["ietf-interfaces", "ietf-ip", "iana-if-type", "ietf-vrrp"]);
    agrees_on_nat: standard(&["ietf-interfaces", "iana-if-type", "ietf-nat"]);
    agrees_on_alarms: {
        let mut set = written(&[ALARM_TYPES]);
        set.implement("ietf-alarms");
        set
    };
    agrees_on_snmp: standard(&["ietf-snmp", "ietf-x509-cert-to-name"]);
    agrees_on_measurement: standard(&["ietf-lmap-control"]);
    agrees_on_vpn_service: standard(&["ietf-l3vpn-svc"]);
}

#[test]
fn agrees_on_every_spelling_of_every_type() {
    libyang::in_utc("oracle::agrees_on_every_spelling_of_every_type", || {
        let pair = Pair::new(&written(&ORCHARD_TEXTS));
        let model = &pair.model;
        let samples = model.find("/orchard:samples").unwrap();
        let mut disagreements = Vec::new();
        let (mut accepted, mut refused) = (0, 0);
        for &leaf in &model[samples].data_children {
            assert_eq!(model[leaf].kind, Kind::Leaf);
            let mut verdicts = Vec::new();
            for text in spellings::all() {
                let all = Scalar::every_way(text).into_iter();
                for scalar in all.filter(|scalar| differences::spare(model, leaf, scalar)) {
                    let item = document::Item::leaf(leaf, scalar.clone());
                    let samples = document::Item::inner(samples, vec![item]);
                    let document = document::Item::inner(NodeId::ROOT, vec![samples]);
                    for format in [Format::Json, Format::Xml] {
                        let text = document.text(model, format);
                        match pair.judge(format, &text) {
                            Ok(verdict) => verdicts.push(verdict),
                            Err(why) => disagreements.push(format!("{why}\n  in {text}")),
                        }
                    }
                }
            }
            accepted += verdicts.iter().filter(|&&verdict| verdict).count();
            refused += verdicts.iter().filter(|&&verdict| !verdict).count();
            assert!(verdicts.contains(&true) && verdicts.contains(&false), "{}", model[leaf].name);
        }
        println!("{accepted} accepted; {refused} refused");
        assert_none(disagreements);
    });
}

#[test]
fn the_orchard_uses_every_keyword_and_built_in_type() {
    const KEYWORDS: &str = "action anydata anyxml argument augment base belongs-to bit case \
        choice config contact container default description deviate deviation enum error-app-tag \
        error-message extension feature fraction-digits grouping identity if-feature import \
        include input key leaf leaf-list length list mandatory max-elements min-elements modifier \
        module must namespace notification ordered-by organization output path pattern position \
        prefix presence range reference refine require-instance revision revision-date rpc status \
        submodule type typedef unique units uses value when yang-version yin-element";
    const TYPES: &str = "binary bits boolean decimal64 empty enumeration identityref \
        instance-identifier int8 int16 int32 int64 leafref string uint8 uint16 uint32 uint64 union";
    let unquoted: String = ORCHARD_TEXTS.concat().split('"').step_by(2).collect();
    let statements: Vec<Vec<_>> =
        unquoted.split([';', '{', '}']).map(|one| one.split_whitespace().collect()).collect();
    let has = |words: &[&str]| statements.iter().any(|statement| statement.starts_with(words));
    for keyword in KEYWORDS.split(' ') {
        assert!(has(&[keyword]), "no {keyword} statement");
    }
    for name in TYPES.split(' ') {
        assert!(has(&["type", name]), "no leaf of type {name}");
    }
}
