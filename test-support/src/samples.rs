//! Documents that tests of several crates read.

/// One configuration in each format, with `db.port` on line 4.
pub const SAMPLES: [(&str, &str); 10] = [
    ("json", "{\"größe\": \"é\", \"tags\": [\"a\", \"b\"],\n \"db\": {\n  \"on\": true,\n  \"port\": 5432\n}}\n"),
    ("json5", "// note\n{größe: 'é', tags: ['a', 'b',], db: { /* x\n */ on: true,\n  port: 0x1538,\n}}\n"),
    ("yaml", "größe: é # note\ntags: [a, b]\ndb:\n  port: 5432\n  on: true\n"),
    ("toml", "\"größe\" = 'é' # note\ntags = ['a', 'b']\n[db]\nport = 5432\non = true\n"),
    ("hcl", "größe = \"é\" # note\ntags = [\"a\", \"b\"]\ndb {\n  port = 5432\n  on = true\n}\n"),
    ("ini", "größe = é ; note\ntags = a,b\n[db]\nport = 5432\non: yes\n"),
    ("properties", "größe = é\ntags=a,\\\n  b\ndb.port: 5432\ndb.on true\n"),
    (
        "xml",
        "<config größe=\"é\"><!-- note -->\n<tags>a</tags><tags>b</tags>\n<db on=\"true\">\n<port>5432</port>\n</db></config>\n",
    ),
    ("conf", "größe: é // note\ntags = [a], tags += b\ndb { on = true }\ndb.port = 5432\n"),
    (
        "plist",
        "<plist><dict><key>größe</key><string>é</string>\n<key>tags</key><array><string>a</string><string>b</string></array>\n<key>db</key><dict><key>on</key><true/>\n<key>port</key><integer>5432</integer></dict></dict></plist>\n",
    ),
];
