//! Makes the Rust in `docs/` into doc tests. `tests/servers/docs.rs` runs the shell.

macro_rules! pages {
    ($($page:ident)*) => {$(
        #[doc = include_str!(concat!("../../docs/", stringify!($page), ".md"))]
        mod $page {}
    )*};
}

#[doc = include_str!("../../docs/config-rs.md")]
mod config_rs {}

pages!(tutorial keys merging sources stores watching sections recipes vault fleet age sops viper figment);
pages!(agent ciphers providers);
