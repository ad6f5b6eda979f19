//! A configuration as the environment of another program.

use std::collections::{BTreeMap, HashMap};

use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, KeyPath, Result, Value, View};
use keystrata_formats::{name_clash, variable_name_as_spelled};

/// Variables that choose which code a program runs, or where its traffic goes. A name that ends
/// in `*` is a prefix.
const PROTECTED: &[&str] = &[
    "PATH",
    "HOME",
    "SHELL",
    "IFS",
    "ENV",
    "BASH_ENV",
    "BASH_FUNC_*",
    "BASHOPTS",
    "SHELLOPTS",
    "CDPATH",
    "GLOBIGNORE",
    "PS4",
    "PROMPT_COMMAND",
    "ZDOTDIR",
    "TMPDIR",
    "EDITOR",
    "VISUAL",
    "PAGER",
    "LESSOPEN",
    "BROWSER",
    "XDG_*",
    "LD_*",
    "DYLD_*",
    "LIBPATH",
    "GCONV_PATH",
    "GLIBC_TUNABLES",
    "LOCPATH",
    "NLSPATH",
    "HOSTALIASES",
    "LOCALDOMAIN",
    "RES_OPTIONS",
    "MALLOC_*",
    "PYTHONPATH",
    "PYTHONHOME",
    "PYTHONSTARTUP",
    "PYTHONUSERBASE",
    "PYTHONWARNINGS",
    "PYTHONINSPECT",
    "PYTHONBREAKPOINT",
    "PERL5*",
    "PERLLIB",
    "RUBYLIB",
    "RUBYOPT",
    "GEM_HOME",
    "GEM_PATH",
    "BUNDLE_GEMFILE",
    "NODE_OPTIONS",
    "NODE_PATH",
    "NODE_EXTRA_CA_CERTS",
    "NODE_TLS_REJECT_UNAUTHORIZED",
    "NPM_CONFIG_*",
    "CLASSPATH",
    "JAVA_HOME",
    "JAVA_OPTS",
    "JAVA_TOOL_OPTIONS",
    "_JAVA_OPTIONS",
    "JDK_JAVA_OPTIONS",
    "DOTNET_STARTUP_HOOKS",
    "CORECLR_*",
    "LUA_*",
    "PHPRC",
    "PHP_INI_SCAN_DIR",
    "GIT_SSH*",
    "GIT_CONFIG*",
    "GIT_EXEC_PATH",
    "GIT_ASKPASS",
    "GIT_EXTERNAL_DIFF",
    "SSH_ASKPASS",
    "OPENSSL_*",
    "SSL_CERT_FILE",
    "SSL_CERT_DIR",
    "SSLKEYLOGFILE",
    "CURL_CA_BUNDLE",
    "REQUESTS_CA_BUNDLE",
    "HTTP_PROXY",
    "HTTPS_PROXY",
    "ALL_PROXY",
    "NO_PROXY",
    "COMSPEC",
    "PATHEXT",
];

/// Turns a tree into environment variables: `db.port` becomes `DB_PORT`.
///
/// A list is given as JSON, and null is left out. Whoever writes the store must not gain the
/// host, so `PATH`, `LD_*` and the like are refused unless they are allowed by name.
///
/// ```
/// let config = keystrata::Config::builder().set_default("db.port", 5432).load_blocking()?;
/// let variables = keystrata::Exports::new().prefix("APP").variables(config.snapshot().root())?;
/// assert_eq!(variables["APP_DB_PORT"].expose(), "5432");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Exports {
    prefix: KeyPath,
    allowed: Vec<String>,
    keeps_case: bool,
}

impl Exports {
    /// Starts with no prefix, and with no protected name allowed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Starts every name with `prefix` and `_`.
    pub fn prefix(self, prefix: &str) -> Self {
        Self {
            prefix: [prefix.trim_end_matches('_')].into_iter().filter(|prefix| !prefix.is_empty()).collect(),
            ..self
        }
    }

    /// Keeps the letters of each name as they are spelled, so that `TF_VAR_db_pass` stays that.
    /// A protected name is refused in any case.
    pub fn keep_case(self) -> Self {
        Self { keeps_case: true, ..self }
    }

    /// Allows one protected variable.
    pub fn allow(mut self, name: &str) -> Self {
        self.allowed.push(name.to_ascii_uppercase());
        self
    }

    /// The variables for `tree`, secrets included.
    ///
    /// # Errors
    /// The kind is [`Denied`](ErrorKind::Denied) for a protected name, and [`Ambiguous`](ErrorKind::Ambiguous) for two
    /// keys that give one name. A value that no variable can hold is an error too.
    pub fn variables(&self, tree: &Value) -> Result<BTreeMap<String, Credential>> {
        let mut variables = BTreeMap::new();
        let mut paths = HashMap::new();
        for (path, leaf) in
            tree.leaves().into_iter().filter(|(_, leaf)| !matches!(leaf.view(), View::Null | View::Map(_)))
        {
            let blame = |error: Error| leaf.blame(error.at_key(&path));
            let spelled = variable_name_as_spelled(&self.prefix.join(&path)).map_err(blame)?;
            let name = spelled.to_ascii_uppercase();
            let is_protected = PROTECTED
                .iter()
                .any(|pattern| pattern.strip_suffix('*').map_or(*pattern == name, |start| name.starts_with(start)));
            if is_protected && !self.allowed.contains(&name) {
                let error =
                    Error::new(ErrorKind::Denied, format!("it would set {name}, which controls how programs run"));
                return Err(blame(
                    error.with_remedy(format!("rename the key, or allow it with `Exports::allow(\"{name}\")`")),
                ));
            }
            let text = leaf.to_text().unwrap_or_else(|| leaf.revealed().to_string());
            if text.contains('\0') {
                return Err(blame(
                    Error::new(ErrorKind::Type, "a variable cannot hold a zero byte")
                        .with_remedy("encode the value as base64"),
                ));
            }
            let name = if self.keeps_case { spelled } else { name };
            if let Some(other) = paths.insert(name.clone(), path.clone()) {
                return Err(name_clash(&name, &other, &path));
            }
            variables.insert(name, text.into());
        }
        Ok(variables)
    }
}
