use std::fs;

use serde_json::json;

use crate::{load, load_bytes, write};

const SAMPLE: &str = "steps:\n  - id: café\n    text: |\n      one\n      two\n";

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let expected = json!({"steps": [{"id": "café", "text": "one\ntwo\n"}]});
    let marked = format!("\u{feff}{SAMPLE}");
    let forms: [(&str, Vec<u8>); 10] = [
        ("UTF-8 with a mark", marked.clone().into()),
        ("UTF-16LE", marked.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-16BE", marked.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        ("UTF-16LE without a mark", SAMPLE.encode_utf16().flat_map(u16::to_le_bytes).collect()),
        ("UTF-32LE", marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect()),
        ("CRLF", SAMPLE.replace('\n', "\r\n").into()),
        ("CR", SAMPLE.replace('\n', "\r").into()),
        ("tabs that indent", SAMPLE.replace("  ", "\t").into()),
        ("a tab after a colon", SAMPLE.replace(": ", ":\t").into()),
        ("empty documents", format!("---\n# nothing\n---\n{SAMPLE}---\n").into()),
    ];
    for (form, bytes) in forms {
        assert_eq!(load_bytes(bytes, &[]).clean().to_json(), expected, "{form}");
    }
}

#[test]
fn a_western_code_page_is_read_with_a_warning_and_any_other_is_refused() {
    let western = load_bytes(b"a: 1\nb: caf\xe9 \x80", &[]);
    assert_eq!(western.documents[0].to_json()["b"], "café €");
    assert!(!western.diagnostics.has_errors());
    western.says("a.yaml:2:7");

    for bytes in [&b"b: \xcf\xf0\xe8\xe2\xe5\xf2"[..], b"a: caf\xc3\xa9\nb: caf\xe9", b"\xff\xfea\0:"] {
        let loaded = load_bytes(bytes, &[]);
        assert!(loaded.documents.is_empty());
        loaded.says("save the file as UTF-8");
    }
}

#[test]
fn tabs_are_refused_where_their_width_would_decide_the_meaning() {
    let loaded = load_bytes("a:\n  b:\n\tc: 1\n", &[]);
    assert!(loaded.documents.is_empty());
    loaded.says("a.yaml:3:1");
    loaded.says("indent with spaces");
}

#[test]
fn hidden_and_editor_files_are_left_out_and_no_file_is_loaded_twice() {
    let folder = tempfile::tempdir().unwrap();
    let wanted = ["a.yaml", "b.YML", "sub/c.yml"].map(|name| write(folder.path(), name, "a: 1"));
    for name in [".a.yaml", ".#a.yaml", "#a.yaml#", "a.yaml~", "a.yaml.bak", "a.json", ".git/x.yaml"] {
        write(folder.path(), name, "[");
    }
    let loaded = load(&[folder.path().into(), wanted[0].clone(), folder.path().join("sub")], &[]);
    assert_eq!(loaded.inputs.files(), wanted);
}

#[cfg(unix)]
#[test]
fn each_swap_of_a_kubernetes_volume_is_seen_unless_the_content_is_the_same() {
    use std::os::unix::fs::symlink;

    let folder = tempfile::tempdir().unwrap();
    let (root, paths) = (folder.path(), [folder.path().to_owned()]);
    let swap = |version: &str, content: &str| {
        write(root, &format!("{version}/a.yaml"), content);
        symlink(version, root.join("..data_tmp")).unwrap();
        fs::rename(root.join("..data_tmp"), root.join("..data")).unwrap();
    };
    swap("..1", "a: 1");
    symlink("..data/a.yaml", root.join("a.yaml")).unwrap();
    symlink(".", root.join("loop")).unwrap();
    for (version, content, is_change) in [("..2", "a: 2", true), ("..3", "a: 3", true), ("..4", "a: 3", false)] {
        let before = load(&paths, &[]);
        before.clean();
        swap(version, content);
        assert_eq!(before.inputs.changed(), is_change, "{version}");
    }
}

#[test]
fn a_new_file_and_a_secret_file_that_appears_or_changes_are_seen() {
    let folder = tempfile::tempdir().unwrap();
    write(folder.path(), "a.yaml", "a: ${file:value}");
    for (name, content) in [("value", "one"), ("value", "two"), ("b.yaml", "")] {
        let before = load(&[folder.path().into()], &[]);
        assert!(!before.inputs.changed());
        write(folder.path(), name, content);
        assert!(before.inputs.changed(), "{name}: {content}");
    }
}

#[test]
fn a_maps_own_keys_win_over_merged_ones() {
    let loaded = load_bytes("a: &a {x: 1, y: 1}\nb: &b {y: 2, z: 2}\nc: {<<: [*a, *b], x: 3}", &[]);
    assert_eq!(loaded.clean().to_json()["c"], json!({"x": 3, "y": 1, "z": 2}));
}

#[test]
fn size_depth_and_aliases_are_bounded() {
    load_bytes("#".repeat((5 << 20) + 1), &[]).says("limit of 5 MiB");
    load_bytes(format!("{}{}", "[".repeat(100), "]".repeat(100)), &[]).says("limit of 64 levels");
    let doubling: String = (1..40).map(|n| format!("a{n}: &a{n} [*a{0}, *a{0}]\n", n - 1)).collect();
    load_bytes(format!("a0: &a0 x\n{doubling}"), &[]).says("aliases in this file copy more than");
    load_bytes("a: &a [*a]", &[]).says("inside its anchor");
}

#[test]
fn a_line_that_quotes_do_not_mend_is_reported_once() {
    assert_eq!(load_bytes("a: 1\n\" - b\nc: \"x\" y\n", &[]).diagnostics.errors(), 1);
}

#[test]
fn damaged_text_is_read_or_reported_and_never_panics() {
    let sample = "a: &é\n  - token: \"x {{y}}\" # é\n    b: |\n      ${Ü} z\nc: {<<: *é, d: [1, 'é']}\n";
    let extra: Vec<char> = "\t\n\r :#-{}[]\"'*!é\u{a0}\u{feff}\u{85}".chars().collect();
    for seed in 0..2000 {
        let (mut random, mut text) = (fastrand::Rng::with_seed(seed), sample.chars().collect::<Vec<_>>());
        for _ in 0..random.usize(1..5) {
            let at = random.usize(..text.len());
            text.splice(at..at + random.usize(..2), random.bool().then(|| extra[random.usize(..extra.len())]));
        }
        let mut d = hookspan_config::Diagnostics::new();
        let node = hookspan_config::parse(&String::from_iter(text), &mut d);
        assert!(d.to_string().contains("test.yaml:") || node.is_some(), "seed {seed}");
    }
}
