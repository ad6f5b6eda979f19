//! Three modules that each declare their own section, configured from etcd, a file, the
//! environment and flags. Try `modules --help` and `modules config docs`.

use keystrata::Config;
use keystrata::cli::CommandLine;
use keystrata::source::Remote;
use keystrata::store::Store;

mod http {
    use std::time::Duration;

    /// The HTTP server.
    #[keystrata::settings(section = "http", on_change = apply)]
    pub(crate) struct Settings {
        /// The port to listen on.
        #[setting(default = 8080, long = "port", short = 'p', env = "PORT", static)]
        port: u16,
        /// How long a request may take.
        #[setting(default = "30s")]
        timeout: Duration,
    }

    fn apply(settings: &Settings) {
        println!("http: port {}, timeout {:?}", settings.port, settings.timeout);
    }
}

mod db {
    use keystrata::Report;
    use keystrata::types::Secret;

    /// The database.
    #[keystrata::settings(section = "db", on_change = apply)]
    pub(crate) struct Settings {
        /// Its host name.
        #[setting(alias = "database.host")]
        host: String,
        /// The password, if it has one.
        password: Option<Secret>,
        pool: Pool,
    }

    /// The pool of connections.
    #[keystrata::settings(validate = check_pool)]
    struct Pool {
        /// How many to keep open.
        #[setting(default = 1)]
        min_size: u16,
        /// The most to open.
        #[setting(default = 8)]
        #[schemars(range(min = 1, max = 500))]
        max_size: u16,
    }

    fn check_pool(pool: &Pool, report: &mut Report<'_>) {
        if pool.min_size > pool.max_size {
            report.add("min_size", "expected no more than max_size");
        }
    }

    fn apply(Settings { host, password, pool }: &Settings) {
        println!("db: {host}, password {password:?}, {} to {} connections", pool.min_size, pool.max_size);
    }
}

mod log {
    /// Logging.
    #[keystrata::settings(section = "log", on_change = apply)]
    pub(crate) struct Settings {
        /// The least level to log.
        #[setting(default = "info")]
        level: Level,
        /// Where to write.
        #[setting(default = ["stderr"])]
        outputs: Vec<String>,
    }

    #[keystrata::settings]
    #[derive(Debug)]
    #[serde(rename_all = "lowercase")]
    enum Level {
        Debug,
        Info,
        Warn,
    }

    fn apply(settings: &Settings) {
        println!("log: {:?} to {}", settings.level, settings.outputs.join(" and "));
    }
}

#[tokio::main]
async fn main() {
    let (config, _arguments) = Config::builder()
        .section::<http::Settings>()
        .section::<db::Settings>()
        .section::<log::Settings>()
        .strict()
        .add_source(Remote::new(Store::new("etcd", ""), "/config/modules.yaml").optional())
        .add_env("APP")
        .load_cli(CommandLine::new(clap::Command::new("modules")))
        .await;

    let _watch = config.watch();
    let mut health = config.health_changes();
    while let Some(health) = health.recv().await {
        eprintln!("{health}");
    }
}
