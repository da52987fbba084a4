//! Edits model files, to make damaged or hostile ones.

use monom_models::file::seal;

/// Returns the offset at which a safetensors file's header ends and its tensors begin.
pub fn header_end(file: &[u8]) -> usize {
    8 + u64::from_le_bytes(file[..8].try_into().unwrap()) as usize
}

/// Returns the model file with the first `from` in its header replaced by `to`, and a valid checksum.
#[track_caller]
pub fn with_edited_header(file: &[u8], from: &str, to: &str) -> Vec<u8> {
    let header = std::str::from_utf8(&file[8..header_end(file)]).unwrap();
    assert!(header.contains(from), "{from} is not in {header}");
    let header = header.replacen(from, to, 1);
    let mut edited = [
        &(header.len() as u64).to_le_bytes(),
        header.as_bytes(),
        &file[header_end(file)..],
    ]
    .concat();
    seal(&mut edited);
    edited
}
