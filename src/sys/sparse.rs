//! Reading files that may have holes.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

/// Fills `buffer` from `offset`. A long hole is not read, since that would fill the page cache with
/// zeros. What lies past the file's end may pass for a hole.
///
/// Asking for holes waits for the file's writers, so it is done only if `buffer`, which is usually
/// the chunk before, ends in zeros.
pub fn read_at(file: &File, buffer: &mut [u8], offset: u64) -> io::Result<()> {
    let ends_in_zeros = buffer.iter().rev().take(64).all(|&byte| byte == 0);
    if !(ends_in_zeros && is_hole(file, offset, buffer.len() as u64)) {
        return file.read_exact_at(buffer, offset);
    }
    buffer.fill(0);
    Ok(())
}

#[cfg(target_os = "linux")]
fn is_hole(file: &File, offset: u64, len: u64) -> bool {
    match rustix::fs::seek(file, rustix::fs::SeekFrom::Data(offset)) {
        Ok(data) => data >= offset + len,
        Err(error) => error == rustix::io::Errno::NXIO,
    }
}

#[cfg(not(target_os = "linux"))]
fn is_hole(_: &File, _: u64, _: u64) -> bool {
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holes_read_as_zeros_and_data_beside_them_is_kept() {
        const MARK_AT: u64 = 1 << 20;
        let file = tempfile::tempfile().unwrap();
        file.set_len(2 * MARK_AT).unwrap();
        file.write_all_at(&[7], MARK_AT).unwrap();
        for (offset, expected) in
            [(0, [0, 0]), (MARK_AT - 1, [0, 7]), (MARK_AT, [7, 0]), (2 * MARK_AT - 2, [0, 0])]
        {
            for mut buffer in [[0; 2], [1; 2]] {
                read_at(&file, &mut buffer, offset).unwrap();
                assert_eq!(buffer, expected, "at {offset}");
            }
        }
    }
}
