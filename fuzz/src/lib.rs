//! One function for each parser. It takes any bytes, and panics if a promise is broken.

mod runtimes;
#[cfg(test)]
mod seeded;

pub use self::runtimes::{go_table, perf_map, runtime};
use waitscope::{
    digest::Digest,
    event::{CodeMapping, Event},
    instrument::{Pattern, Spec},
    serve::{
        mysql::{Fields, Login, Prepared},
        protocol,
    },
    sql::{Catalog, Script, rewrite, translate},
};

/// A pattern, a line break, and a text.
pub fn pattern(bytes: &[u8]) {
    let input = String::from_utf8_lossy(bytes);
    let (written, text) = input.split_once('\n').unwrap_or((&input, ""));
    let pattern = Pattern::glob(written);
    assert_eq!(Pattern::like(&pattern.to_string()), pattern);
    assert!(Pattern::exact(text).matches(text));
    let prefix = &text[..text.floor_char_boundary(text.len() / 2)];
    if pattern.matches(text) {
        assert!(text.is_empty() || pattern.reaches(prefix));
    } else {
        assert!(!pattern.covers(prefix));
    }
}

pub fn spec(bytes: &[u8]) {
    if let Ok(spec) = String::from_utf8_lossy(bytes).parse::<Spec>() {
        assert!(
            spec.name.starts_with(spec.tier.name())
                && !spec.function.is_empty()
                && !spec.module.is_empty()
        );
        assert!(spec.object.max(spec.text).is_none_or(|number| number < 6));
    }
}

/// A line from a client of the control socket.
pub fn frame(bytes: &[u8]) {
    if let Ok(request) = protocol::decode(bytes) {
        let line = protocol::encode(&request).unwrap();
        assert_eq!(line.iter().position(|&byte| byte == b'\n'), Some(line.len() - 1));
        assert_eq!(protocol::decode(&line).unwrap(), request);
    }
}

/// The bytes of a ring record, which are aligned to a word.
pub fn record(bytes: &[u8]) {
    let mut words = vec![0u64; bytes.len().div_ceil(8)];
    let aligned = &mut bytemuck::cast_slice_mut(&mut words)[..bytes.len()];
    aligned.copy_from_slice(bytes);
    match Event::decode(aligned) {
        Ok(Event::Wait(event)) => assert!(event.wait().stack.bytes.len() < bytes.len()),
        Ok(Event::Compact(event)) => assert_eq!(event.expand().wait().times, event.repeat().times),
        Ok(Event::Function(event)) => {
            assert!(event.text.is_none_or(|text| text.len() == usize::from(event.span.text_len)));
        }
        Ok(Event::Code(CodeMapping { path, .. })) => {
            assert!(path.starts_with(b"/") || path.starts_with(b".../"));
            assert!(
                !path.contains(&0) && path.split(|&byte| byte == b'/').all(|part| part != b"..")
            );
        }
        Ok(Event::SleepStack(event)) => assert!(event.stack.bytes.len() < bytes.len()),
        Ok(Event::CpuSample(event)) => assert!(event.stack.bytes.len() < bytes.len()),
        Ok(Event::WakerStack(event)) => assert!(event.stack.bytes.len() < bytes.len()),
        Ok(Event::Sleep(it)) => assert_eq!(it.expand().wait().times, it.wait().repeat().times),
        Ok(Event::FutexSleep(it)) => assert_eq!(it.expand().wait().times, it.repeat().times),
        Ok(Event::Context(context, frames)) => assert_eq!(frames.len(), usize::from(context.count)),
        Ok(
            Event::Goroutine(_)
            | Event::Name(_)
            | Event::Task(_)
            | Event::Times(_)
            | Event::Request(_),
        )
        | Err(_) => {}
    }
}

pub fn dialect(bytes: &[u8]) {
    let sql = String::from_utf8_lossy(bytes);
    for statement in Script::split(&sql).statements {
        assert_eq!(Script::split(statement.sql).statements.len(), 1);
        if let Err(error) = translate(statement.sql) {
            assert!(!error.to_string().contains("one statement at a time"), "{error}");
        }
        // Nothing that was text or a comment can end the statement.
        if let Ok(rewritten) = rewrite(statement.sql, &Catalog::default(), 0) {
            assert!(Script::split(&rewritten.sql).statements.len() <= 1, "{}", rewritten.sql);
        }
    }
}

/// A MySQL client's login, and then the parameters of a prepared statement.
pub fn mysql(bytes: &[u8]) {
    if let Ok(login) = Login::parse(bytes) {
        assert!(!login.user.contains('\0'));
    }
    if let Ok(sql) = Prepared::new("SELECT ?, -?, '?'".to_owned()).bind(Fields(bytes)) {
        // No value can end the statement, or swallow what follows it.
        assert!(
            Script::split(&format!("{sql}; SELECT 1"))
                .statements
                .iter()
                .map(|it| it.sql)
                .eq([&sql, "SELECT 1"])
        );
    }
}

pub fn digest(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let digest = Digest::of(&text);
    assert_eq!(digest.hash.len(), 64);
    assert_eq!(Digest::of(&format!(" \n{text}")), digest);
    assert_eq!(Digest::of(&format!("x = 'secret' {text}")), Digest::of(&format!("x = '' {text}")));
}
