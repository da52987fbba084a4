//! Model files that are damaged but have a valid checksum.

use std::collections::BTreeMap;

use monom_models::file;
use monom_models::network::Architecture;
use rand::Rng;
use serde_json::{Value, json};

use super::schema::Schema;
use super::table::TableSpec;
use super::{Random, pick, seeded};

/// Small files of both architectures, with one table joined by cluster and one by row.
pub fn valid_files() -> Vec<Vec<u8>> {
    let by_cluster = TableSpec {
        rows: 90,
        columns: 2,
        clusters: 3,
        sample_rows: 20,
        has_gaps: true,
    };
    let by_row = TableSpec {
        rows: 12,
        sample_rows: 12,
        ..by_cluster
    };
    let mut files = Vec::new();
    for (architecture, hidden) in [(Architecture::Monotone, 2), (Architecture::Classic, 1)] {
        let model = Schema::new(
            &[by_cluster, by_row],
            3,
            architecture,
            (hidden, 0.1),
            &mut seeded(5),
        )
        .file;
        files.extend([model.to_bytes(), file::write(&[&model.tables[0]], None)]);
    }
    files
}

/// A file taken apart.
pub struct Parts {
    pub manifest: Value,
    pub tensors: BTreeMap<String, Tensor>,
}

#[derive(Clone)]
pub struct Tensor {
    /// The tensor's entry in the header.
    pub entry: Value,
    pub data: Vec<u8>,
}

impl Parts {
    pub fn of(bytes: &[u8]) -> Option<Self> {
        let (length, rest) = bytes.split_first_chunk()?;
        let (header, data) = rest.split_at_checked(u64::from_le_bytes(*length) as usize)?;
        let mut header: BTreeMap<String, Value> = serde_json::from_slice(header).ok()?;
        let metadata = header.remove("__metadata__")?;
        let manifest =
            serde_json::from_str(metadata["monom"].as_str()?.splitn(3, ' ').nth(2)?).ok()?;
        let with_data = |(name, entry): (String, Value)| {
            let [from, to]: [usize; 2] =
                serde_json::from_value(entry["data_offsets"].clone()).ok()?;
            let data = data.get(from..to)?.to_vec();
            Some((name, Tensor { entry, data }))
        };
        Some(Self {
            manifest,
            tensors: header.into_iter().map(with_data).collect::<Option<_>>()?,
        })
    }

    pub fn tensor(&mut self, name: &str) -> &mut Tensor {
        self.tensors.get_mut(name).unwrap()
    }

    /// The file put together again, with a checksum that matches.
    pub fn sealed(&self) -> Vec<u8> {
        let metadata = json!({"monom": format!("{} 00000000 {}", file::VERSION, self.manifest)});
        let (mut header, mut data) = (format!(r#"{{"__metadata__":{metadata}"#), Vec::<u8>::new());
        for (name, Tensor { entry, data: bytes }) in &self.tensors {
            let offsets = [data.len(), data.len() + bytes.len()];
            let entry =
                json!({"dtype": entry["dtype"], "shape": entry["shape"], "data_offsets": offsets});
            header += &format!(",{}:{entry}", json!(name));
            data.extend(bytes);
        }
        header.push('}');
        let mut bytes = [
            &(header.len() as u64).to_le_bytes(),
            header.as_bytes(),
            &data,
        ]
        .concat();
        file::seal(&mut bytes);
        bytes
    }

    /// Changes one thing, mostly so that the container stays well-formed.
    pub fn damage(&mut self, random: &mut Random) {
        if self.tensors.is_empty() || random.random_ratio(1, 4) {
            let mut left = random.random_range(0..nodes(&self.manifest));
            return damage_node(&mut self.manifest, &mut left, random);
        }
        let names: Vec<&String> = self.tensors.keys().collect();
        let [name, other] = [(); 2].map(|()| pick(&names, random).clone());
        match random.random_range(0..20) {
            0 => drop(self.tensors.remove(&name)),
            1 => drop(self.tensors.insert(name, self.tensors[&other].clone())),
            2 => damage_node(&mut self.tensor(&name).entry["shape"], &mut 1, random),
            _ => damage_tensor(self.tensor(&name), random),
        }
    }
}

/// Resizes the tensor, swaps two elements, or puts an extreme value in one or all of them.
fn damage_tensor(Tensor { entry, data }: &mut Tensor, random: &mut Random) {
    let floats = [
        0.0,
        -0.0,
        1.0,
        -1.0,
        1e-45,
        999.0,
        -999.0,
        5e11,
        f32::MAX,
        f32::INFINITY,
        f32::NAN,
    ];
    let element: Vec<u8> = match entry["dtype"].as_str() {
        Some("F32") => pick(&floats, random).to_le_bytes().into(),
        Some("U64") => pick(&[0, 1, 1 << 63, u64::MAX], random)
            .to_le_bytes()
            .into(),
        Some("U32") => pick(&[0, 1, 2, 90, 1 << 24, 1 << 31, u32::MAX], random)
            .to_le_bytes()
            .into(),
        Some("U16") => pick(&[0, 1, 3, 600, 0x5200, 0x7fc0, 0x8000, u16::MAX], random)
            .to_le_bytes()
            .into(),
        _ => vec![pick(&[0, b'x', 0x80, 0xff], random)],
    };
    let (width, elements) = (element.len(), data.len() / element.len());
    let [here, there] = [(); 2].map(|()| random.random_range(0..elements.max(1)) * width);
    match random.random_range(0..8) {
        0 | 1 => {
            let elements = pick(
                &[0, 1, elements.saturating_sub(1), elements + 1, elements * 2],
                random,
            );
            data.resize(elements * width, 0);
            entry["shape"] = json!([elements]);
        }
        2 | 3 => *data = element.repeat(elements),
        _ if elements == 0 => {}
        4 => (0..width).for_each(|byte| data.swap(here + byte, there + byte)),
        _ => data[here..here + width].copy_from_slice(&element),
    }
}

fn nodes(value: &Value) -> usize {
    match value {
        Value::Array(items) => 1 + items.iter().map(nodes).sum::<usize>(),
        Value::Object(fields) => 1 + fields.values().map(nodes).sum::<usize>(),
        _ => 1,
    }
}

/// Damages the JSON node that comes after `left` others in depth-first order.
fn damage_node(value: &mut Value, left: &mut usize, random: &mut Random) {
    let is_chosen = *left == 0;
    *left = left.wrapping_sub(1);
    match value {
        Value::Array(items) if !is_chosen => items
            .iter_mut()
            .for_each(|child| damage_node(child, left, random)),
        Value::Object(fields) if !is_chosen => fields
            .values_mut()
            .for_each(|child| damage_node(child, left, random)),
        _ if !is_chosen => {}
        Value::Bool(flag) => *flag = !*flag,
        Value::Number(_) if random.random_ratio(1, 8) => {
            *value = json!(pick(&[-1.0, 0.5, 199.0, 1e300], random))
        }
        Value::Number(_) => {
            *value = json!(pick(
                &[0, 1, 2, 3, 64, 65, 1024, 32_767, 1 << 32, 1 << 38, u64::MAX],
                random
            ));
        }
        Value::String(text) => {
            *text = pick(&["", "t0", "t1", "monotone", "classic", "\0"], random).to_owned()
        }
        Value::Array(items) if !items.is_empty() => match random.random_range(0..3) {
            0 => items.reverse(),
            1 => items.push(items[0].clone()),
            _ => drop(items.pop()),
        },
        _ => *value = Value::Null,
    }
}
