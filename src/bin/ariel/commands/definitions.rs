//! Rules as the statements that would define them again, for `.schema`.

use ariel::{RuleForm, RuleInfo, RuleState};

use super::schema::terminated;
use super::tokens::tokens;
use crate::quote;

/// The statements that leave a rule as it is, active or not.
pub fn statements(rule: &RuleInfo) -> String {
    if rule.state != RuleState::Inactive {
        terminated(&rule.text)
    } else if rule.form == RuleForm::Production {
        terminated(&rule.text.replacen("define", "install", 1))
    } else {
        let name = quote::name_if_needed(&rule.name);
        format!("{}\ndeactivate rule {name};", terminated(&rule.text))
    }
}

/// The materialized views among `rules`, each after those that it names.
pub fn views_in_order(rules: &[RuleInfo]) -> Vec<&RuleInfo> {
    let mut waiting: Vec<_> =
        rules.iter().filter(|rule| rule.form == RuleForm::MaterializedView).collect();
    let mut ordered = Vec::new();
    while !waiting.is_empty() {
        let is_ready = |view: &&RuleInfo| {
            let names: Vec<_> = tokens(&view.text).iter().map(|token| token.name()).collect();
            let mut others = waiting.iter().filter(|other| other.name != view.name);
            !others.any(|other| names.contains(&other.name.to_ascii_lowercase()))
        };
        let next = waiting.iter().position(is_ready).unwrap_or(0);
        ordered.push(waiting.remove(next));
    }
    ordered
}
