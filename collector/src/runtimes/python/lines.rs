//! From an offset in a code object's bytecode to its line, in each of the three formats.

/// `offset` is in bytes. `None` for an instruction that has no line.
pub fn line(minor: u8, table: &[u8], first: i32, offset: u32) -> Option<i32> {
    match minor {
        ..=9 => by_starts(table, first, offset),
        10 => by_ranges(table, first, offset),
        _ => by_locations(table, first, offset),
    }
}

/// `co_lnotab`: pairs of a step in the bytecode and the step in lines that holds from there.
fn by_starts(table: &[u8], mut line: i32, offset: u32) -> Option<i32> {
    let mut at = 0;
    for &[bytes, lines] in table.as_chunks().0 {
        at += u32::from(bytes);
        if at > offset {
            break;
        }
        line = line.checked_add((lines as i8).into())?;
    }
    Some(line)
}

/// Pairs of a range's length and its step in lines.
fn by_ranges(table: &[u8], mut line: i32, offset: u32) -> Option<i32> {
    let mut end = 0;
    for &[bytes, lines] in table.as_chunks().0 {
        let step = Some(lines as i8).filter(|&it| it != i8::MIN);
        (end, line) = (end + u32::from(bytes), line.checked_add(step.unwrap_or(0).into())?);
        if offset < end {
            return step.map(|_| line);
        }
    }
    None
}

/// Each entry begins with a byte that has its top bit set, its form, and its length in code units.
fn by_locations(table: &[u8], mut line: i32, offset: u32) -> Option<i32> {
    const NO_LOCATION: u8 = 15;
    let mut end = 0;
    for entry in table.chunk_by(|_, next| next & 0x80 == 0) {
        let form = entry[0] >> 3 & 15;
        let step = match form {
            10..=12 => i32::from(form) - 10,
            13 | 14 => signed_varint(&entry[1..])?,
            _ => 0,
        };
        (end, line) = (end + 2 * (u32::from(entry[0] & 7) + 1), line.checked_add(step)?);
        if offset < end {
            return (form != NO_LOCATION).then_some(line);
        }
    }
    None
}

/// Six bits a byte, lowest first, with the sign in the lowest bit.
fn signed_varint(bytes: &[u8]) -> Option<i32> {
    let len = bytes.iter().take(5).position(|it| it & 0x40 == 0)? + 1;
    let value = bytes[..len].iter().rev().fold(0, |value, it| value << 6 | i32::from(it & 0x3f));
    Some(if value & 1 == 0 { value >> 1 } else { -(value >> 1) })
}
