//! Reading the first format of `monom.stat`, which version 0.2.0 wrote.
//!
//! It had a "guard" where a history now has its two choices. A statement that the guard had reverted stays handed back.
//! The guard's timings told plans apart by other hashes, so only the mean of PostgreSQL's carries over.

use serde_json::{Value, json};

pub fn upgrade(mut statement: Value) -> Value {
    if !statement["record"].is_object() {
        return statement;
    }
    statement["query_id"] = statement["key"]["query_id"].clone();
    let history = &mut statement["record"];
    let guard = history["guard"].take();
    let numbers = |list: &Value, field| -> Vec<f64> {
        let items = list.as_array().into_iter().flatten();
        items.filter_map(|item| item.get(field)?.as_f64()).collect()
    };
    let times = numbers(&guard["samples"][0], "ms");
    let mean_ms = times.iter().sum::<f64>() / times.len().max(1) as f64;
    let standing = &guard["standing"];
    let state = match standing.get("Returned").or(standing.get("ReturnedForGood")) {
        Some(evidence) => json!({"HandedBack": {"Slower": evidence}}),
        None => json!("Untried"),
    };
    history["models"] =
        json!({"state": state, "baseline_runs": {"ms": mean_ms, "count": times.len()}});
    if let Some(corrections) = history["factors"].as_object_mut() {
        let slots = corrections.remove("in_use").unwrap_or_default();
        let in_use = slots
            .as_array()
            .into_iter()
            .flatten()
            .filter(|slot| !slot.is_null());
        let estimate = |slot: &Value| json!({"place": slot["place"], "factor": slot["factor"], "needed": slot["factor"]});
        corrections.insert("estimates".to_owned(), in_use.map(estimate).collect());
    }
    if history["has_been_slow"] == true {
        history["slow_ms"] = json!(numbers(&history["tallies"], "total_ms").iter().sum::<f64>());
    }
    statement
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::watch::history::Estimator;
    use crate::watch::statements::WatchedStatement;
    use crate::watch::{reasons, stat_file};

    /// A statement as version 0.2.0 wrote it, with every field in use.
    const RECORD: &str = r#"{
        "key": {"query_id": 18000000000000000000, "tables": 7, "database": 5, "roles": [10, 16400]},
        "record": {
            "calls": 9,
            "tallies": [
                {"calls": 4, "total_ms": 40.5, "counts": 3, "counts_at_worst": 2,
                 "worst": {"q_error": 1000.0, "is_overrun": true, "blamed": [16384, 0, 0, 0]}},
                {"calls": 3, "total_ms": 300.0, "counts": 0, "counts_at_worst": 0, "worst": null},
                {"calls": 2, "total_ms": 8.0, "counts": 0, "counts_at_worst": 0, "worst": null}],
            "last_estimator": "Learned",
            "guard": {
                "samples": [
                    [{"ms": 10.5, "plan": 1, "constants": 2, "rows": 100.0, "is_cut_short": true},
                     null, null, null, null, null, null, null],
                    [null, null, null, null, null, null, null, null],
                    [null, null, null, null, null, null, null, null]],
                "comparisons": [{"ms": 100.0, "expected_ms": 10.5, "loss_ms": 89.5, "strikes": 1},
                                null, null, null, null, null, null, null],
                "standing": {"Returned": {"ms": 100.0, "expected_ms": 10.5, "has_timeout": true}}},
            "factors": {
                "in_use": [{"place": 11, "factor": 8.0}, null, null, null],
                "last_errors": [{"place": 12, "factor": 0.125}, null, null, null],
                "revisions": 1,
                "ban": {"Slower": {"ms": 50.0, "expected_ms": 5.0, "has_timeout": false}}},
            "trainings": [{"relation": 16384, "model": 77}, null, null, null, null, null, null, null, null, null, null,
                          null, null, null, null, null, null, null, null, null, null, null, null, null],
            "epoch": 2,
            "has_been_slow": true,
            "alert_runs": 64},
        "text": "SELECT a FROM t WHERE b = $1",
        "outline": "{\"t\":[{\"r\":16384,\"c\":[2]}],\"e\":[],\"s\":false}",
        "worth": 348.5}"#;

    fn load(record: &str) -> WatchedStatement {
        let json = format!("[{record}]");
        let file = format!("monom 1 {:08x}\n{json}", crc32fast::hash(json.as_bytes()));
        stat_file::parse(file.as_bytes(), upgrade)
            .unwrap()
            .remove(0)
    }

    #[test]
    fn a_statement_of_version_0_2_0_keeps_all_but_its_timings() {
        let watched = load(RECORD);
        let old: Value = serde_json::from_str(RECORD).unwrap();
        let new = serde_json::to_value(&watched).unwrap();
        let corrections = watched.history.corrections;
        let in_use = corrections.in_use().map(|it| (it.fingerprint, it.factor));
        assert_eq!(Vec::from_iter(in_use), [(11, 8.0)]);
        assert_eq!(new["record"]["factors"]["ban"]["Slower"]["ms"], 50.0);
        for field in ["key", "text", "outline", "worth"] {
            assert_eq!(new[field], old[field], "{field}");
        }
        for (field, value) in old["record"].as_object().unwrap() {
            assert!(
                ["guard", "factors"].contains(&field.as_str()) || new["record"][field] == *value,
                "{field}"
            );
        }
        assert_eq!(watched.query_id, 18000000000000000000);
        assert_eq!(new["record"]["models"]["baseline_runs"]["ms"], 10.5);
        assert_eq!(watched.history.slow_ms, 348.5);
    }

    #[test]
    fn a_reverted_statement_stays_handed_back() {
        for (standing, estimator) in [
            ("Returned", Estimator::Postgres),
            ("ReturnedForGood", Estimator::Postgres),
            ("Reinstated", Estimator::Corrected),
        ] {
            let history = load(&RECORD.replace("Returned", standing)).history;
            assert_eq!(history.estimator(), estimator, "{standing}");
            let has_times = reasons::of(&history)
                .unwrap()
                .contains("100.0 ms of work against 10.5");
            assert_eq!(has_times, estimator == Estimator::Postgres);
        }
    }
}
