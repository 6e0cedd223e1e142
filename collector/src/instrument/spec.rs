//! `--instrument 'NAME=MODULE:FUNCTION[,object=argN][,text=argN]'`

use std::str::FromStr;

use anyhow::{Context as _, Error, Result, bail, ensure};

use super::{BUILTINS, Tier};

/// A function that the user wants to see as a wait, a stage or a statement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Spec {
    pub name: String,
    pub tier: Tier,
    /// A file's name, or the start of it up to a dot.
    pub module: String,
    /// If the module was given as a path, by which it can be probed before it is loaded.
    pub path: Option<String>,
    pub function: String,
    /// Argument numbers, from 0.
    pub object: Option<u8>,
    pub text: Option<u8>,
}

impl Spec {
    pub fn is_in(&self, file_name: &str) -> bool {
        file_name
            .strip_prefix(&self.module)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
    }
}

impl FromStr for Spec {
    type Err = Error;

    fn from_str(spec: &str) -> Result<Self> {
        let form =
            || format!("expected NAME=MODULE:FUNCTION[,object=argN][,text=argN], not '{spec}'");
        let (name, place) = spec.trim().split_once('=').with_context(form)?;
        let (module, mut function) =
            place.split_once(':').filter(|(_, rest)| !rest.starts_with(':')).with_context(form)?;
        let (mut object, mut text) = (None, None);
        // From the right, since the name of a template can hold commas too.
        while let Some((rest, (key, value))) =
            function.rsplit_once(',').and_then(|(rest, it)| Some((rest, it.split_once('=')?)))
        {
            let option = match key.trim() {
                "object" => &mut object,
                "text" => &mut text,
                _ => bail!("unknown option '{key}'; there are object and text"),
            };
            let number = value
                .trim()
                .strip_prefix("arg")
                .and_then(|it| it.parse().ok())
                .filter(|&it: &u8| it < 6);
            *option =
                Some(number.with_context(|| format!("{key} takes arg0 to arg5, not '{value}'"))?);
            function = rest;
        }
        let (name, module, function) = (name.trim(), module.trim(), function.trim());
        ensure!(!module.is_empty() && !function.is_empty(), form());
        let begins = |tier: &Tier| {
            name.split_once('/')
                .is_some_and(|(first, rest)| first == tier.name() && !rest.is_empty())
        };
        let tier = Tier::ALL.into_iter().find(begins);
        let tier =
            tier.with_context(|| format!("'{name}' must begin with wait/, stage/ or statement/"))?;
        ensure!(
            !BUILTINS.iter().any(|it| it.name.eq_ignore_ascii_case(name)),
            "'{name}' is a built-in instrument"
        );
        ensure!(
            text.is_none() || tier == Tier::Statement,
            "only a statement/ instrument can have text"
        );
        let path = module.contains('/').then(|| module.to_owned());
        let module = module.rsplit('/').next().unwrap_or(module);
        ensure!(!module.is_empty(), "the module of '{name}' is a directory");
        Ok(Self {
            name: name.into(),
            tier,
            module: module.into(),
            path,
            function: function.into(),
            object,
            text,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_function_may_hold_colons_and_commas() {
        let spec: Spec =
            "statement/sql/run=/opt/libdb.so:db::run<int, char>,text=arg1, object=arg0"
                .parse()
                .unwrap();
        assert_eq!(
            (&*spec.function, spec.text, spec.object),
            ("db::run<int, char>", Some(1), Some(0))
        );
        assert!(spec.is_in("libdb.so.3") && !spec.is_in("libdb.sox"));
    }
}
