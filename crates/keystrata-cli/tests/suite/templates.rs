//! What a template makes of values.

use keystrata_integration_tests::{Output, Workspace};
use serde_json::json;

const DOCUMENT: &str = "DB: {Host: h, max-size: 2, ratio: 1.10, on: true}\nlog.level: info\nlist: [a, true, 0.50]\nunset: null\noff: 'false'\n\
                        code: '{{ 7 * 7 }} $(touch ran)'\nusers: [{name: a}, {}]\n";

fn render(here: &Workspace, template: &str) -> Output {
    here.write("t", template);
    here.shell("APP_DB_POOL_MAX=5 keystrata render --file a.yaml --env-prefix APP --template t:out && cat out")
}

#[test]
fn values_are_found_as_any_read_finds_them_and_stay_as_written() {
    let here = Workspace::default();
    here.write("a.yaml", DOCUMENT);
    for (template, wanted) in [
        ("{{ db.host }} {{ db['max-size'] + 1 }} {{ log.level }} {{ db.pool.max }}\n", "h 3 info 5\n"),
        ("{{ lookup('db.max-size') }} {{ lookup('list.0') }} {{ list[-1] }}", "2 a 0.50"),
        ("{{ db.ratio }} {{ db.ratio | json }} {{ db.ratio | float > 1 }} {{ db.on }}", "1.10 1.10 true true"),
        ("{{ list | join(',') }} {{ list }} {{ list | length }}", "a,true,0.50 [\"a\", true, 0.50] 3"),
        ("{% for key, value in users[0] | items %}{{ key }}={{ value }}{% endfor %}", "name=a"),
        ("{{ unset | default(1) }} {{ db.absent | default(2) }} {{ absent is defined }}{{ 3 if false }}", "1 2 false"),
        ("{{ namespace | default(1) }} {{ '' ~ users }}", "1 [{\"name\":\"a\"},{}]"),
        ("{% if off | bool %}on{% else %}off{% endif %}", "off"),
        ("\u{feff}{{ code }}\r\n", "{{ 7 * 7 }} $(touch ran)\r\n"),
        ("{{ db.host | b64encode }} {{ 'aA==' | b64decode }} {{ 'a&b' | urlencode }}", "aA== h a%26b"),
    ] {
        assert_eq!(render(&here, template).ok(), wanted, "{template}");
    }
    assert!(!here.path("ran").exists());
}

#[test]
fn a_missing_value_is_an_error_that_names_its_place() {
    let here = Workspace::default();
    here.write("a.yaml", DOCUMENT);
    for template in [
        "{{ db.prot }}",
        "{{ unset }}",
        "{{ absent.deeper }}",
        "{% if absent %}{% endif %}",
        "{% for x in absent %}{% endfor %}",
        "{{ 'a' ~ absent }}",
        "{{ [absent] | json }}",
        "{{ absent | shell }}",
        "{{ absent | upper }}",
        "{{ list[9] }}",
        "{{ namespace }}",
        "{{ range(1) and range }}",
        "{{ users | map(attribute='name') | join }}",
        "{{ lookup('db.prot') }}",
    ] {
        let said = render(&here, &format!("\n{template}")).fails(1, "a value is missing");
        assert!(said.contains("t:2:"), "{template}: {said}");
    }
    render(&here, "{{ db.prot }}").fails(1, "prot");
    assert!(!here.path("out").exists());
}

#[test]
fn an_endless_or_malformed_template_is_an_error() {
    let here = Workspace::default();
    here.write("a.yaml", DOCUMENT);
    for (template, words) in [
        ("{% for a in range(99999) %}{% for b in range(99999) %}{% endfor %}{% endfor %}", "limit on work"),
        (
            "{% set n = namespace(s='x') %}{% for a in range(60) %}{% set n.s = n.s ~ n.s %}{% endfor %}",
            "limit on work",
        ),
        ("{% macro m() %}{{ m() }}{% endmacro %}{{ m() }}", "recursion"),
        ("{% include 'a.yaml' %}", "correct the template"),
        ("{{ .db.host }}", "Jinja"),
    ] {
        render(&here, template).fails(1, words);
    }
    assert!(!here.path("out").exists());
}

#[test]
fn each_filter_quotes_what_its_reader_gives_back() {
    let here = Workspace::default();
    let text = " it's \"q\" \\ $(touch ran) `x` <a&b> # é😀\n\t\u{7f}\u{85}\u{2028}: -";
    let tree = json!({ "text": text, "map": { "k y": [1, "no", { "b": true }] } });
    here.write("a.yaml", serde_json::to_string(&tree).unwrap().replace('\u{7f}', "\\u007f"));
    for (format, template) in [
        ("json", "{\"text\": {{ text | json }}, \"map\": {{ map | json }}}"),
        ("yaml", "text: {{ text | yaml }}\nmap: {{ map | yaml }}"),
        ("toml", "text = {{ text | toml }}\nmap = {{ map | toml }}"),
    ] {
        render(&here, template).ok();
        assert_eq!(here.keystrata(&format!("show --file out --format {format} -o json")).json(), tree, "{format}");
    }
    render(&here, "<r a=\"{{ text | xml }}\" b='{{ text | xml }}'/>").ok();
    assert_eq!(here.keystrata("show --file out --format xml -o json").json(), json!({ "a": text, "b": text }));
    render(&here, "printf %s {{ text | shell }}").ok();
    assert_eq!(here.shell("sh out").ok(), text);
    assert!(!here.path("ran").exists());
}
