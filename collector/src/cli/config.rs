//! The config file: TOML, with the names of the options and the variables.

use std::{fs, path::Path};

use anyhow::{Context as _, Result, anyhow, bail};
use toml::{
    Spanned,
    de::{DeTable, DeValue},
};

use super::{
    listeners::parse_address,
    settings::{Init, SWITCHES, Settings, rule},
};
use crate::{store::variables::Variable, text};

#[rustfmt::skip]
const OPTIONS: &[&str] = &[
    "socket", "read-group", "light", "uprobes", "instrument", "set", "init", "save", "record", "quiet", "metrics-listen",
    "mysql-socket", "mysql-listen", "mysql-password-file", "mysql-tls-cert", "mysql-tls-key",
];

pub fn read(path: &Path) -> Result<Settings> {
    let bytes = fs::read(path).with_context(|| format!("cannot read {}", path.display()))?;
    let text = text::decode(&bytes).with_context(|| path.display().to_string())?;
    let mut reader = Reader { path, text: &text, settings: Settings::default(), at: 0 };
    let read = reader.read().map_err(|error| match reader.lookalike() {
        Some(found) => anyhow!("{error:#}; the line has {found}"),
        None => error,
    });
    read.with_context(|| format!("{}, line {}", path.display(), reader.line()))?;
    Ok(reader.settings)
}

struct Reader<'a> {
    path: &'a Path,
    text: &'a str,
    settings: Settings,
    /// The byte that an error would be about.
    at: usize,
}

type Entry<'a, 'i> = (&'a Spanned<toml::de::DeString<'i>>, &'a Spanned<DeValue<'i>>);

fn in_order<'a, 'i>(table: &'a DeTable<'i>) -> Vec<Entry<'a, 'i>> {
    let mut entries: Vec<_> = table.iter().collect();
    entries.sort_by_key(|(key, _)| key.span().start);
    entries
}

impl Reader<'_> {
    fn line(&self) -> usize {
        1 + self.text.bytes().take(self.at).filter(|&byte| byte == b'\n').count()
    }

    /// One in a comment is not the cause of an error.
    fn lookalike(&self) -> Option<String> {
        let line = self.text.lines().nth(self.line() - 1)?;
        text::lookalike(line.split('#').next()?)
    }

    fn read(&mut self) -> Result<()> {
        let table = DeTable::parse(self.text).map_err(|error| {
            self.at = error.span().map_or(0, |span| span.start);
            anyhow!("{}", error.message().trim().replace('\n', ", "))
        })?;
        for (key, value) in in_order(table.get_ref()) {
            self.at = key.span().start;
            self.option(key.get_ref(), value)?;
        }
        Ok(())
    }

    fn option(&mut self, key: &str, value: &Spanned<DeValue<'_>>) -> Result<()> {
        if let Some(switch) = SWITCHES.iter().find(|switch| switch.0 == key) {
            return self.each(key, value, |it, pattern| {
                it.settings.rules.push(rule(switch, pattern));
                Ok(())
            });
        }
        let option = key.replace('_', "-");
        if let Some(setting) = self.settings.path(&option) {
            *setting = Some(
                value
                    .get_ref()
                    .as_str()
                    .with_context(|| format!("{key} takes a path in quotes"))?
                    .into(),
            );
            return Ok(());
        }
        let address = || match value.get_ref() {
            DeValue::String(text) => parse_address(text).map(Some),
            DeValue::Integer(port) => parse_address(port.as_str()).map(Some),
            _ => bail!("{key} takes a port, or an address in quotes"),
        };
        match (option.as_str(), value.get_ref()) {
            ("mysql-listen", _) => self.settings.mysql_listen = address()?,
            ("metrics-listen", _) => self.settings.metrics_listen = address()?,
            ("read-group", DeValue::String(group)) => self.settings.set_read_group(group)?,
            ("read-group", DeValue::Integer(gid)) => self.settings.set_read_group(gid.as_str())?,
            ("read-group", _) => bail!("{key} takes a group's name in quotes"),
            ("quiet", DeValue::Boolean(quiet)) => self.settings.quiet = *quiet,
            ("light", DeValue::Boolean(light)) => self.settings.light = *light,
            ("quiet" | "light", _) => bail!("{key} takes true or false"),
            ("uprobes", _) => self.each(key, value, |it, list| it.settings.add_uprobes(list))?,
            ("instrument", _) => self.each(key, value, |it, spec| it.settings.add_spec(spec))?,
            ("init", _) => self.each(key, value, |it, sql| {
                // TOML drops the line break that follows an opening triple quote.
                let rest = it.text.get(it.at..).unwrap_or_default();
                let skipped = ["\"\"\"\n", "'''\n"].iter().any(|opening| rest.starts_with(opening));
                let origin = Some((it.path.to_owned(), it.line() + usize::from(skipped)));
                it.settings.init.push(Init { sql: sql.to_owned(), origin });
                Ok(())
            })?,
            ("set", DeValue::Table(table)) => {
                for (name, value) in in_order(table) {
                    self.at = name.span().start;
                    if option_names().any(|option| option == name.get_ref().replace('_', "-")) {
                        bail!(
                            "{} is an option, not a variable; move it above [set]",
                            name.get_ref()
                        );
                    }
                    self.variable(name.get_ref(), value)?;
                }
            }
            ("set", _) => self.each(key, value, |it, assignment| it.settings.assign(assignment))?,
            _ if Variable::named(key).is_ok() => self.variable(key, value)?,
            _ => {
                let variables = Variable::ALL.iter().map(|variable| variable.definition().name);
                let plain = key.trim_start_matches("performance_schema_");
                bail!(
                    "unknown key '{key}'{}",
                    text::suggestion(plain, option_names().chain(variables))
                );
            }
        }
        Ok(())
    }

    fn variable(&mut self, name: &str, value: &Spanned<DeValue<'_>>) -> Result<()> {
        let written = || self.text.get(value.span()).unwrap_or_default().to_owned();
        let text = match value.get_ref() {
            DeValue::String(text) => text.to_string(),
            DeValue::Integer(number) => i64::from_str_radix(number.as_str(), number.radix())
                .map_or_else(|_| written(), |number| number.to_string()),
            _ => written(),
        };
        self.settings.set(name, &text)
    }

    /// For an option that takes a string or a list of them.
    fn each(
        &mut self,
        key: &str,
        value: &Spanned<DeValue<'_>>,
        take: impl Fn(&mut Self, &str) -> Result<()>,
    ) -> Result<()> {
        let items = value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| items);
        for item in items {
            self.at = item.span().start;
            let text = item.get_ref().as_str();
            take(
                self,
                text.with_context(|| format!("{key} takes a string in quotes, or a list of them"))?,
            )?;
        }
        Ok(())
    }
}

fn option_names() -> impl Iterator<Item = &'static str> {
    SWITCHES.iter().map(|switch| switch.0).chain(OPTIONS.iter().copied())
}
