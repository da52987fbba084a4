//! Damaged models: refused at import, and harmless in the store.

use monom_models::file::{VERSION, seal};
use monom_pg_test::{Connection, Message};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::support::model_file::{header_end, with_edited_header};
use crate::support::shop::*;

fn with_flipped_bit(file: &[u8]) -> Vec<u8> {
    let mut file = file.to_vec();
    *file.last_mut().unwrap() ^= 1;
    file
}

fn with_newer_version(file: &[u8]) -> Vec<u8> {
    with_edited_header(file, &format!(r#""monom":"{VERSION} "#), r#""monom":"99 "#)
}

#[test]
fn import_names_the_cause_and_keeps_the_old_model() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let file = export(&mut db, "orders");
    for (damaged, cause) in [
        (Vec::new(), "it is not a monom model file"),
        (
            b"not a model at all, whatever else it may be".to_vec(),
            "it is not a monom model file",
        ),
        (file[..100].to_vec(), "it is truncated"),
        (file[..file.len() - 1].to_vec(), "it is truncated"),
        (with_flipped_bit(&file), "its checksum does not match"),
        ([&file[..], b" "].concat(), "its checksum does not match"),
        (with_newer_version(&file), "format version 99"),
        (
            with_edited_header(&file, r#"\"history\""#, r#"\"mystery\""#),
            "its record of training is invalid",
        ),
        (
            with_edited_header(&file, r#"\"integer\""#, r#"\"uuid\""#),
            "has type integer, and was learned as uuid",
        ),
    ] {
        let refusal = Message::of(import(&mut db, "orders", &damaged));
        assert!(
            refusal.message.contains(cause) && !refusal.sqlstate.starts_with("XX"),
            "{cause}: {refusal:?}"
        );
    }
    db.run("CREATE CAST (text AS bytea) WITHOUT FUNCTION; CREATE TABLE other (z int)");
    let oversized =
        db.error("SELECT monom_import('orders', repeat(repeat('x', 1 << 20), 513)::bytea)");
    assert!(
        oversized
            .message
            .contains("a model file may have 536870912"),
        "{oversized:?}"
    );
    assert!(
        db.error("SELECT monom_import('orders', NULL)")
            .message
            .contains("it is NULL")
    );
    assert!(
        Message::of(import(&mut db, "other", &file))
            .message
            .contains("the table has no column")
    );
    assert_eq!(
        (export(&mut db, "orders"), stored_counts(&mut db)),
        (file, [2, 1, 2])
    );
    assert_all_learned(&mut db);
}

#[test]
fn damage_in_the_store_gives_one_warning_and_the_estimates_of_postgres() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    for (table, rows, query) in [
        ("models", "relation = 'orders'::regclass", SCAN),
        ("join_sets", "true", JOIN),
    ] {
        let whole: Vec<u8> = db.value(&format!(
            "SELECT model FROM monom_internal.{table} WHERE {rows}"
        ));
        for damaged in [
            Vec::new(),
            whole[..whole.len() / 2].to_vec(),
            with_flipped_bit(&whole),
            with_newer_version(&whole),
        ] {
            db.execute(
                &format!("UPDATE monom_internal.{table} SET model = $1 WHERE {rows}"),
                &[&damaged],
            )
            .unwrap();
            let mut reader = server.connect("shop");
            for _ in 0..3 {
                assert_postgres(&mut reader, query);
                assert_postgres(&mut reader, JOIN);
                reader.run("ANALYZE orders");
            }
            let warned = warnings(&mut reader);
            assert!(
                warned.len() == 1 && warned[0].message.ends_with("is damaged"),
                "{warned:?}"
            );
            assert!(state(&mut reader, "orders").contains("damaged"), "{table}");
            reader.run("TABLE monom_joins; SELECT * FROM monom_internal.dump()");
            reader.run("CALL monom_refresh()");
        }
        db.run(&train_joins());
        assert_all_learned(&mut db);
    }
    db.run("UPDATE monom_internal.models SET binding = '{'");
    assert_postgres(&mut db, SCAN);
    assert!(state(&mut db, "orders").starts_with("unusable: the stored model is damaged"));
    db.run("UPDATE monom_internal.models SET model = ''; SELECT monom_drop('orders'); DROP TABLE customers");
    assert_eq!(stored_counts(&mut db), [0, 0, 0]);
}

#[track_caller]
fn assert_sane(db: &mut Connection, what: &str) {
    let wide = "SELECT * FROM orders WHERE note > ''Note 12'' AND mood <> ''sad'' AND (a < 5 OR customer IN (1, 77))";
    for query in [SCAN, JOIN, wide] {
        let rows: f64 = db.value(&format!("SELECT monom_estimate('{query}')"));
        assert!(
            rows.is_finite() && rows >= 0.0,
            "{what}: {rows} rows for {query}"
        );
    }
    db.run("TABLE monom_models; TABLE monom_joins; SELECT monom_history('orders')");
}

#[test]
fn no_content_with_a_valid_checksum_harms_the_server() {
    let server = server(&[]);
    let mut db = trained(&server, "shop");
    let file = export(&mut db, "orders");
    let header = std::str::from_utf8(&file[8..header_end(&file)]).unwrap();
    let number_after = |field: &str| {
        let start = header.find(field).unwrap();
        &header[start..start + header[start..].find([',', '}']).unwrap()]
    };
    let mut changed: Vec<(String, Vec<u8>)> = Vec::new();
    for field in [
        r#"\"trained_at\":"#,
        r#"\"rows\":"#,
        r#"\"hidden\":"#,
        r#"\"seconds\":"#,
    ] {
        for number in ["0", "-1", "1e300", "549755813887", "18446744073709551615"] {
            changed.push((
                format!("{field}{number}"),
                with_edited_header(&file, number_after(field), &format!("{field}{number}")),
            ));
        }
    }
    let mut random = ChaCha8Rng::seed_from_u64(6);
    for _ in 0..150 {
        let (mut damaged, offset) = (
            file.clone(),
            random.random_range(header_end(&file)..file.len() - 4) & !3,
        );
        let words = [
            f32::NAN.to_bits(),
            f32::MAX.to_bits(),
            f32::MIN.to_bits(),
            0,
            1,
            u32::MAX,
            random.random(),
        ];
        damaged[offset..offset + 4]
            .copy_from_slice(&words[random.random_range(0..words.len())].to_le_bytes());
        seal(&mut damaged);
        changed.push((format!("byte {offset}"), damaged));
    }
    for (from, to) in [
        (&b"calm"[..], &b"cal\0"[..]),
        (b"calm", b"\xffalm"),
        (b"calm", b"wild"),
        (b"Note 1", b"Zote 1"),
    ] {
        let mut damaged = file.clone();
        let offset = damaged
            .windows(from.len())
            .rposition(|window| window == from)
            .unwrap();
        damaged[offset..offset + to.len()].copy_from_slice(to);
        seal(&mut damaged);
        assert!(import(&mut db, "orders", &damaged).is_err(), "{to:?}");
    }
    let mut accepted = 0;
    for (what, damaged) in &changed {
        match import(&mut db, "orders", damaged) {
            Ok(_) => accepted += 1,
            refused => assert!(
                ["22023", "55000"].contains(&&*Message::of(refused).sqlstate),
                "{what}"
            ),
        }
        assert_sane(&mut db, what);
    }
    assert!(
        (10..changed.len() - 10).contains(&accepted),
        "{accepted} were accepted"
    );
}
