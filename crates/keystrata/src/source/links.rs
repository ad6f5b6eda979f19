//! The variables that Kubernetes sets for each Service, in the style of Docker's links. A Service
//! named `app` gives `APP_PORT=tcp://10.0.0.1:80`, which is nobody's setting.

use std::collections::BTreeSet;

use keystrata_core::store_options::Environment;

const PROTOCOLS: [&str; 3] = ["TCP", "UDP", "SCTP"];

fn is_address(value: &str) -> bool {
    value
        .split_once("://")
        .is_some_and(|(scheme, _)| PROTOCOLS.iter().any(|protocol| protocol.eq_ignore_ascii_case(scheme)))
}

/// Whether `rest` is `PORT_80_TCP`, alone or with one of its three endings.
fn is_port(rest: &str) -> bool {
    match rest.split('_').collect::<Vec<_>>()[..] {
        ["PORT", number, protocol] | ["PORT", number, protocol, "PROTO" | "PORT" | "ADDR"] => {
            number.parse::<u16>().is_ok() && PROTOCOLS.contains(&protocol)
        }
        _ => false,
    }
}

/// The names of all the variables in `environment` that Kubernetes has set for a Service.
pub(super) fn service_links(environment: &Environment) -> BTreeSet<String> {
    let names: BTreeSet<&str> = environment.names().collect();
    let holds_address = |name: &str| environment.get(name).ok().flatten().is_some_and(is_address);
    let mut links = BTreeSet::new();
    for start in names.iter().filter_map(|name| name.strip_suffix("SERVICE_HOST")).filter(|start| start.ends_with('_'))
    {
        let family = || names.range(start..).map_while(|name| Some((*name, name.strip_prefix(start)?)));
        let is_link = |(name, rest): &(&str, &str)| is_port(rest) || (*rest == "PORT" && holds_address(name));
        if family().any(|member| is_link(&member)) {
            let is_service =
                |rest: &str| matches!(rest, "SERVICE_HOST" | "SERVICE_PORT") || rest.starts_with("SERVICE_PORT_");
            links.extend(
                family().filter(|member| is_link(member) || is_service(member.1)).map(|(name, _)| name.to_owned()),
            );
        }
    }
    links
}
