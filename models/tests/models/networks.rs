//! Tests that the planner's plain networks match candle's output.

use candle_core::Device;
use monom_models::network::Architecture::{Classic, Monotone};
use monom_models::network::{Config, Network, TrainedNetwork, Weights, classic, join, monotone};
use monom_models::query::Query;

use crate::support::clause::Clause;
use crate::support::schema::{Join, MAX_LOG_ROWS, Schema};
use crate::support::table::{RandomNetwork, Table};
use crate::support::{Random, pick, seeds, weights};

const HIDDEN: [usize; 5] = [1, 2, 17, 32, 70];

/// Asserts that `plain` returns for each input what the network of `config` and `weights` returns in candle.
fn assert_matches_candle<C: Config>(
    seed: u64,
    config: &C,
    weights: &Weights,
    inputs: &[<C::Network as Network>::Input],
    plain: impl Fn(&<C::Network as Network>::Input) -> f32,
) {
    let in_candle = weights
        .network(config, &Device::Cpu)
        .unwrap()
        .log_rows_of(inputs)
        .unwrap();
    assert_eq!(in_candle.len(), inputs.len());
    for (plain, candle) in inputs.iter().map(plain).zip(in_candle) {
        assert!(
            (plain - candle).abs() <= 1e-4 * candle.abs().max(1.0),
            "seed {seed}: {plain} and {candle}"
        );
    }
}

fn queries(table: &Table, random: &mut Random) -> Vec<Query> {
    (0..20)
        .map(|_| table.query(&Clause::conjuncts(table, 4, random)))
        .collect()
}

#[test]
fn the_plain_monotone_network_matches_candle() {
    for (seed, mut random) in seeds(0..100) {
        let table = Table::random(&mut random);
        let config = table
            .summary
            .monotone_config(pick(&HIDDEN, &mut random))
            .unwrap();
        let weights = weights(&config, pick(&[0.0, 0.3, 1.5], &mut random), &mut random);
        let inputs: Vec<_> = queries(&table, &mut random)
            .iter()
            .map(|query| table.summary.monotone_input(query).unwrap())
            .collect();
        let plain = monotone::PlainMscn::new(&config, &weights);
        assert_matches_candle(seed, &config, &weights, &inputs, |input| {
            plain.log_rows(input)
        });
    }
}

#[test]
fn the_plain_classic_network_matches_candle() {
    for (seed, mut random) in seeds(0..60) {
        let table = Table::random(&mut random);
        let config = table.summary.classic_config(pick(&HIDDEN, &mut random));
        let weights = weights(&config, pick(&[0.0, 0.1, 0.3], &mut random), &mut random);
        let inputs: Vec<_> = queries(&table, &mut random)
            .iter()
            .map(|query| table.summary.classic_input(query))
            .collect();
        let plain = classic::PlainMscn::new(&config, &weights);
        assert_matches_candle(seed, &config, &weights, &inputs, |input| {
            plain.log_rows(input)
        });
    }
}

#[test]
fn the_plain_join_networks_match_candle() {
    for (seed, mut random) in seeds(0..80) {
        let architecture = [Monotone, Classic][seed as usize % 2];
        let schema = Schema::random(architecture, 0.2, &mut random);
        let estimators = (0..10).map(|_| {
            let filter = |table: &Table| table.query(&Clause::conjuncts(table, 2, &mut random));
            let queries: Vec<Query> = schema.tables.iter().map(filter).collect();
            schema.estimator(&Join::of_all(&schema, &mut random), &queries)
        });
        let TrainedNetwork {
            hidden,
            ref weights,
            ..
        } = *schema.joins().trained();
        if architecture == Monotone {
            let inputs: Vec<_> = estimators
                .map(|mut estimator| estimator.monotone_input())
                .map(|(input, _)| input)
                .collect();
            let config = schema.joins().schema().monotone_config(hidden);
            let plain = join::PlainJoinModule::new(weights);
            assert_matches_candle(seed, &config, weights, &inputs, |input| {
                plain.log_rows(input)
            });
        } else {
            let inputs: Vec<_> = estimators
                .map(|estimator| estimator.classic_input())
                .collect();
            let config = schema.joins().schema().classic_config(hidden, MAX_LOG_ROWS);
            let plain = classic::PlainMscn::new(&config, weights);
            assert_matches_candle(seed, &config, weights, &inputs, |input| {
                plain.log_rows(input)
            });
        }
    }
}

#[test]
fn a_batch_gets_the_estimates_that_its_queries_get_alone() {
    for (seed, mut random) in seeds(0..80) {
        let table = Table::random(&mut random);
        let model = table.model(
            "t",
            RandomNetwork::of_either_architecture(16, 0.2, &mut random),
            &mut random,
        );
        let queries = queries(&table, &mut random);
        let batch = model.estimate_batch(&queries, &Device::Cpu).unwrap();
        assert_eq!(batch.len(), queries.len());
        for (alone, together) in queries.iter().map(|query| model.estimate(query)).zip(batch) {
            assert!(
                (alone - together).abs() <= 1e-3 * alone,
                "seed {seed}: {alone} and {together}"
            );
        }
    }
}
