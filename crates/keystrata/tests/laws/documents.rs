//! Documents as people lay them out. `«path¦text»` marks where the value of a path is written,
//! and every comment holds the word `note`.

/// What a format can be given.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum Holds {
    /// The format holds text, at the top level only.
    Variables,
    /// The format holds text, in maps and lists.
    Text,
    /// The format also holds integers, and lists within lists.
    Integers,
    /// The format also holds booleans and fractions.
    Types,
    /// The format also holds null.
    Everything,
}

pub(crate) const DOCUMENTS: &[(&str, Holds, &str)] = &[
    (
        "json",
        Holds::Everything,
        r#"{
    "z" : «z¦1.50», "é": «é¦"\u00e9"»,
	"db": {"host":«db.host¦"h"»,"ports": [ «db.ports.0¦1»,«db.ports.1¦2e3» ], "none": {}},

    "list": [
        { "k": «list.0.k¦null» },
        «list.1¦true»
    ]
}"#,
    ),
    ("json", Holds::Everything, r#"{"a":«a¦1»,"b":{"c":[«b.c.0¦"]"»],"d":[]}}"#),
    (
        "json5",
        Holds::Everything,
        r#"// note 1
{
  a: «a¦0x10», /* note 2, */ 'b': «b¦'it\'s'»,
  // note 3 }
  db: {
    host: «db.host¦"h"» /* note 4 */ ,
    ports: [«db.ports.0¦+1», «db.ports.1¦.5»,],
    // note 5
  },
}
"#,
    ),
    (
        "yaml",
        Holds::Everything,
        r#"# note 1
---
a:   «a¦1»   # note 2
"é": «é¦'x'»
day: «day¦2030-01-02»

db:
    # note 3
    host: «db.host¦"h"»
    text: |
        one
          two
    none:
    flow: { x: «db.flow.x¦1» ,  y: [«db.flow.y.0¦a», «db.flow.y.1¦b»] }
list:
- «list.0¦a»
# note 4 - not an item
-   k: «list.1.k¦1»
    j: «list.1.j¦2»
- - «list.2.0¦x»
  - «list.2.1¦y»
-
  m: «list.3.m¦1»
wide: [
    «wide.0¦1»,
    # note 5
    «wide.1¦2»
  ]
last: >-
  folded
  text
# note 6
"#,
    ),
    (
        "yaml",
        Holds::Everything,
        "a: «a¦1»\ndb:\n  host: base\n  port: «db.port¦1»\n---\nspring.profiles: prod\na: 5 # note 1\n---\ndb:\n  host: «db.host¦h»\nz: «z¦0»",
    ),
    (
        "toml",
        Holds::Types,
        r#"# note 1
a.x = «a.x¦1»
b   = «b¦'x'»   # note 2
# note 3
a.y = «a.y¦0x10»
day = «day¦2030-01-02»

[db]
  # note 4
  host = «db.host¦"""
h"""»
  inline = { p.q = «db.inline.p.q¦1», r = [«db.inline.r.0¦1», «db.inline.r.1¦2»], p.s = «db.inline.p.s¦2» }
  wide = [
    «db.wide.0¦1»,
    # note 5
    «db.wide.1¦2»,
  ]

[[s]]
k = «s.0.k¦1»
[deep.er]
k = «deep.er.k¦1»
[[s]]
k = «s.1.k¦2»
[s.more]
k = «s.1.more.k¦3»
[db.later]
"#,
    ),
    (
        "hcl",
        Holds::Everything,
        r#"# note 1
a   = «a¦1»,
"é" = «é¦"x"» // note 2
db
{
  host = «db.host¦<<-EOT
    h
    EOT»
  /* note 3 */
  ports = [«db.ports.0¦1», «db.ports.1¦0x2»,]
}
one { x = «one.x¦1», y = «one.y¦2» }
svc "web" { port = «svc.web.port¦80» }
svc "api" {
  tags = { k: «svc.api.tags.k¦"v"» }
}
many { k = «many.0.k¦1» }
many { k = «many.1.k¦2» }
many { k = «many.2.k¦3» }
"#,
    ),
    (
        "conf",
        Holds::Everything,
        r#"# note 1
a = «a¦10 s»
db.host: «db.host¦local host» // note 2
db {
  port = 1
  port = «db.port¦2»
  # note 3
  list = [«db.list.0¦1», «db.list.1¦two»
          «db.list.2¦3»]
}
"x.y" { z : «"x.y".z¦"""é"""» }
"#,
    ),
    (
        "ini",
        Holds::Text,
        r#"; note 1
top=«top¦1»

[db]
	host = «db.host¦"h ; x"»   ; note 2
	# note 3
	ext = «db.ext.0¦a»
	ext = «db.ext.1¦b»
	ext = «db.ext.2¦c»
	bare
[remote "origin"]
needs =
    alpha>=2.0
    beta
run = one \
  two
é: «remote.origin.é¦#fff»
[empty]
[profile dev]
s3 =
  most = «"profile dev".s3.most¦20»
region = «"profile dev".region¦eu»"#,
    ),
    (
        "properties",
        Holds::Text,
        "# note 1\na = «a¦1»\ndb.host:«db.host¦one \\\n    two»\n! note 2\ndb.port = 1\ndb.port = «db.port¦é»\n\nlast=«last¦x»",
    ),
    ("properties", Holds::Text, "a=«a¦1»\nb=«b¦1»\n#---\nspring.config.activate.on-profile=prod\n# note 1\na=2\n"),
    (
        "env",
        Holds::Variables,
        "# note 1\nexport A=«A¦1» # note 2\nB = «B¦'x\ny'»\nBARE\nC=«C¦`a #b`»\nD=«D¦'it\\'s'»\nE=«E¦é»",
    ),
    (
        "xml",
        Holds::Text,
        r#"<?xml version="1.0"?>
<!-- note 1 -->
<config xmlns:n="u" mode='«mode¦a»'>
	<a> «a¦1 &amp; 2» </a> <!-- note 2 -->
	<db  host="«db.host¦h»"
	     n:port = "«db.port¦1»" />
	<n:list>«list.0¦x»</n:list>
	<!-- note 3 -->
	<n:list><k>«list.1.k¦é»</k></n:list>
	<n:list>«list.2¦<![CDATA[<z>]]>»</n:list>
	<size unit="«size.unit¦MB»">«size.#text¦5»</size>
	<none/>
</config>
"#,
    ),
    (
        "plist",
        Holds::Types,
        r#"<?xml version="1.0" encoding="UTF-8"?>
<!DOCTYPE plist PUBLIC "-//Apple//DTD PLIST 1.0//EN" "http://www.apple.com/DTDs/PropertyList-1.0.dtd">
<plist version="1.0">
<dict>
	<!-- note 1 -->
	<key>a</key>   «a¦<true/>»
	<key>day</key>
	«day¦<date>2030-01-02T03:04:05Z</date>»
	<key>db</key>
	<dict><key>é</key>«db.é¦<string>h</string>»<key>none</key><array/></dict>
	<key>list</key>
	<array>
		«list.0¦<integer>1</integer>» <!-- note 2 -->
		«list.1¦<data>aGk=</data>»
	</array>
</dict>
</plist>
"#,
    ),
    (
        "plist",
        Holds::Integers,
        "// note 1\n{\n  a = «a¦1»;\n  /* note 2 */\n  \"é\" = «é¦\"x \\\" }\"»;\n  db = { host = «db.host¦h»; ports = («db.ports.0¦1», «db.ports.1¦2»); };\n}\n",
    ),
];
