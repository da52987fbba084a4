//! Values of any type: reading them from text, keeping them, comparing and measuring them.

use std::cmp::Ordering;

use pgrx::pg_sys::{self, Datum};

use super::{Oid, text};

const MICROSECONDS_PER_DAY: i64 = 86_400_000_000;

/// The contents of a value of variable length.
///
/// # Safety
/// `value` must be one, and it and the current memory context must outlive `'a`.
pub(super) unsafe fn bytes<'a>(value: Datum) -> &'a [u8] {
    // SAFETY: the caller's promise.
    unsafe {
        let mut stored: *mut pg_sys::varlena = value.cast_mut_ptr();
        if pgrx::varatt_is_1b_e(stored)
            || !(pgrx::varatt_is_1b(stored) || pgrx::varatt_is_4b_u(stored))
        {
            stored = pg_sys::pg_detoast_datum_packed(stored);
        }
        pgrx::varlena_to_byte_slice(stored)
    }
}

pub(super) fn varlena(bytes: &[u8]) -> Datum {
    // SAFETY: copies `len` bytes behind a new header, whatever they are.
    Datum::from(unsafe {
        pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), bytes.len() as i32)
    })
}

/// An array's element type and elements.
///
/// # Safety
/// `array` must be an array.
pub(super) unsafe fn elements(array: Datum) -> (Oid, Vec<Option<Datum>>) {
    // SAFETY: `deconstruct_array` fills `count` values and flags.
    unsafe {
        let array: *mut pg_sys::ArrayType = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast();
        let (mut length, mut by_value, mut align) = (0, false, 0);
        pg_sys::get_typlenbyvalalign((*array).elemtype, &mut length, &mut by_value, &mut align);
        let (mut values, mut nulls, mut count) = (std::ptr::null_mut(), std::ptr::null_mut(), 0);
        pg_sys::deconstruct_array(
            array,
            (*array).elemtype,
            length.into(),
            by_value,
            align,
            &mut values,
            &mut nulls,
            &mut count,
        );
        (
            (*array).elemtype,
            (0..count as usize)
                .map(|at| (!*nulls.add(at)).then(|| *values.add(at)))
                .collect(),
        )
    }
}

/// Numbers that order as values do, comparable among types of the same scale.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scale {
    Number,
    LocalTime,
    ZonedTime,
    Own(Oid),
}

/// A value that is not NULL. It points into memory that its maker keeps: the plan's or a [`Kept`]'s.
#[derive(Clone, Copy)]
pub struct Value {
    pub(super) datum: Datum,
    pub kind: Oid,
}

impl Value {
    pub fn truth() -> Self {
        Self {
            datum: true.into(),
            kind: pg_sys::BOOLOID,
        }
    }

    pub fn as_bool(self) -> bool {
        self.datum.value() != 0
    }

    /// Those of a text, varchar or char.
    pub fn text_bytes(&self) -> Option<&[u8]> {
        // SAFETY: these types have variable length.
        matches!(
            self.kind,
            pg_sys::TEXTOID | pg_sys::VARCHAROID | pg_sys::BPCHAROID
        )
        .then(|| unsafe { bytes(self.datum) })
    }

    /// Its elements, if it is an array of at most `most`.
    pub fn elements(self, most: usize) -> Option<Vec<Option<Self>>> {
        // SAFETY: only arrays have an element type.
        let (kind, values) = unsafe {
            (pg_sys::get_base_element_type(self.kind) != Oid::INVALID)
                .then(|| elements(self.datum))?
        };
        let kind: Oid = base_type(kind);
        (values.len() <= most).then(|| {
            values
                .into_iter()
                .map(|datum| {
                    Some(Self {
                        datum: datum?,
                        kind,
                    })
                })
                .collect()
        })
    }

    /// A greater value never gets a smaller number, though it may get the same.
    pub fn measure(self) -> Option<(Scale, f64)> {
        let word: u64 = self.datum.value() as u64;
        let float = |value: f64| if value.is_nan() { f64::INFINITY } else { value };
        let time = |value: i64| {
            if value == i64::MAX || value == i64::MIN {
                value as f64 * f64::INFINITY
            } else {
                value as f64
            }
        };
        // SAFETY: each pointer is read as the type that the value has.
        Some(match self.kind {
            pg_sys::INT2OID => (Scale::Number, f64::from(word as i16)),
            pg_sys::INT4OID => (Scale::Number, f64::from(word as i32)),
            pg_sys::INT8OID => (Scale::Number, word as i64 as f64),
            pg_sys::FLOAT4OID => (Scale::Number, float(f64::from(f32::from_bits(word as u32)))),
            pg_sys::FLOAT8OID => (Scale::Number, float(f64::from_bits(word))),
            pg_sys::NUMERICOID => unsafe {
                let number: Datum = pg_sys::OidFunctionCall1Coll(
                    pg_sys::F_NUMERIC_OUT.into(),
                    Oid::INVALID,
                    self.datum,
                );
                (
                    Scale::Number,
                    float(
                        std::ffi::CStr::from_ptr(number.cast_mut_ptr())
                            .to_str()
                            .ok()?
                            .parse()
                            .ok()?,
                    ),
                )
            },
            pg_sys::DATEOID => match word as i32 {
                day @ (i32::MAX | i32::MIN) => (Scale::LocalTime, f64::from(day) * f64::INFINITY),
                day => (
                    Scale::LocalTime,
                    f64::from(day) * MICROSECONDS_PER_DAY as f64,
                ),
            },
            pg_sys::TIMESTAMPOID => (Scale::LocalTime, time(word as i64)),
            pg_sys::TIMESTAMPTZOID => (Scale::ZonedTime, time(word as i64)),
            pg_sys::TIMEOID | pg_sys::MONEYOID => (Scale::Own(self.kind), word as i64 as f64),
            pg_sys::OIDOID => (Scale::Own(self.kind), f64::from(word as u32)),
            pg_sys::INTERVALOID => {
                let span: &pg_sys::Interval = unsafe { &*self.datum.cast_mut_ptr() };
                let days: i128 = i128::from(span.month) * 30 + i128::from(span.day);
                (
                    Scale::Own(self.kind),
                    (days * i128::from(MICROSECONDS_PER_DAY) + i128::from(span.time)) as f64,
                )
            }
            pg_sys::UUIDOID => (
                Scale::Own(self.kind),
                u64::from_be_bytes(unsafe { *self.datum.cast_mut_ptr() }) as f64,
            ),
            _ => return None,
        })
    }

    /// The order of two numbers that have the same measure, in the wider of their types.
    pub fn break_tie(self, other: Self) -> Ordering {
        // SAFETY: each datum is read as the type that the value has.
        let exact = |own: Self| match own.kind {
            pg_sys::NUMERICOID => Some(own.datum),
            pg_sys::INT8OID => {
                Some(unsafe { pg_sys::int64_to_numeric(own.datum.value() as i64) }.into())
            }
            pg_sys::INT2OID | pg_sys::INT4OID => {
                Some(unsafe { pg_sys::int64_to_numeric(own.measure()?.1 as i64) }.into())
            }
            _ => None,
        };
        let is_nan = |own: Self| match own.kind {
            pg_sys::NUMERICOID => unsafe {
                pg_sys::numeric_is_nan(pg_sys::pg_detoast_datum(own.datum.cast_mut_ptr()).cast())
            },
            pg_sys::FLOAT4OID => f32::from_bits(own.datum.value() as u32).is_nan(),
            pg_sys::FLOAT8OID => f64::from_bits(own.datum.value() as u64).is_nan(),
            _ => false,
        };
        let Some((left, right)) = exact(self).zip(exact(other)) else {
            return is_nan(self).cmp(&is_nan(other));
        };
        let [left, right] = [left, right].map(|datum| Self {
            datum,
            kind: pg_sys::NUMERICOID,
        });
        Comparator::new(pg_sys::F_NUMERIC_CMP.into(), Oid::INVALID).compare(left, right)
    }

    /// Whether two such values are equal whenever their measures are.
    pub fn is_measured_exactly(self, measure: f64) -> bool {
        let is_plain: bool = matches!(
            self.kind,
            pg_sys::INT2OID
                | pg_sys::INT4OID
                | pg_sys::INT8OID
                | pg_sys::FLOAT4OID
                | pg_sys::FLOAT8OID
                | pg_sys::DATEOID
                | pg_sys::TIMESTAMPOID
                | pg_sys::TIMESTAMPTZOID
        );
        is_plain && measure.abs() < (1u64 << f64::MANTISSA_DIGITS) as f64
    }
}

pub fn base_type(kind: Oid) -> Oid {
    // SAFETY: a catalog lookup. No built-in type that matters here is a domain.
    if kind.to_u32() < pg_sys::FirstGenbkiObjectId {
        kind
    } else {
        unsafe { pg_sys::getBaseType(kind) }
    }
}

/// A btree comparison function, bound to a collation, for the length of one plan.
pub struct Comparator {
    function: pg_sys::FmgrInfo,
    collation: Oid,
}

impl Comparator {
    /// `function` must be a btree support function for the types that will be compared.
    pub fn new(function: Oid, collation: Oid) -> Self {
        let mut own: Self = Self {
            function: pg_sys::FmgrInfo::default(),
            collation,
        };
        // SAFETY: fills in the struct.
        unsafe { pg_sys::fmgr_info(function, &mut own.function) };
        own
    }

    pub fn compare(&mut self, left: Value, right: Value) -> Ordering {
        // SAFETY: the promise made to `new`.
        let sign: Datum = unsafe {
            pg_sys::FunctionCall2Coll(&mut self.function, self.collation, left.datum, right.datum)
        };
        (sign.value() as i32).cmp(&0)
    }
}

/// Values of one type, in memory of our own that outlives any transaction.
pub struct Kept {
    kind: Oid,
    length: i16,
    by_value: bool,
    /// Each value itself, or where it starts in `words`.
    values: Vec<usize>,
    words: Vec<u64>,
}

impl Kept {
    pub fn new(kind: Oid) -> Self {
        let mut kept: Self = Self {
            kind,
            length: 0,
            by_value: false,
            values: Vec::new(),
            words: Vec::new(),
        };
        // SAFETY: a catalog lookup.
        unsafe { pg_sys::get_typlenbyval(kind, &mut kept.length, &mut kept.by_value) };
        kept
    }

    /// Reads values with their type's input function, which raises an error for any that is invalid.
    pub fn parse<'a>(kind: Oid, texts: impl Iterator<Item = &'a str>) -> Self {
        let mut kept: Self = Self::new(kind);
        let (mut input, mut parameter, mut function) =
            (Oid::INVALID, Oid::INVALID, pg_sys::FmgrInfo::default());
        // SAFETY: the function is the type's own, and gets a C string.
        unsafe {
            pg_sys::getTypeInputInfo(kind, &mut input, &mut parameter);
            pg_sys::fmgr_info(input, &mut function);
            for own in texts {
                let datum: Datum = pg_sys::InputFunctionCall(
                    &mut function,
                    text::to_server(own).as_ptr().cast_mut(),
                    parameter,
                    -1,
                );
                kept.push(Value { datum, kind });
            }
        }
        kept
    }

    /// `value` must have this type, or one stored the same way.
    pub fn push(&mut self, value: Value) {
        if self.by_value {
            return self.values.push(value.datum.value());
        }
        // SAFETY: the value has its type's length, or else a header that gives it.
        let stored: &[u8] = unsafe {
            match usize::try_from(self.length) {
                Ok(length) => std::slice::from_raw_parts(value.datum.cast_mut_ptr(), length),
                Err(_) => {
                    let plain: *mut pg_sys::varlena =
                        pg_sys::pg_detoast_datum(value.datum.cast_mut_ptr());
                    std::slice::from_raw_parts(plain.cast(), pgrx::varsize_any(plain))
                }
            }
        };
        self.values.push(self.words.len());
        self.words.extend(stored.chunks(8).map(|bytes| {
            u64::from_ne_bytes(std::array::from_fn(|at| {
                bytes.get(at).copied().unwrap_or(0)
            }))
        }));
    }

    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Valid until this is changed or dropped.
    pub fn get(&self, index: usize) -> Value {
        let stored: usize = self.values[index];
        Value {
            datum: if self.by_value {
                stored.into()
            } else {
                self.words[stored..].as_ptr().into()
            },
            kind: self.kind,
        }
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = Value> {
        (0..self.len()).map(|index| self.get(index))
    }
}
