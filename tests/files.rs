//! Which files reach the guest, and which come back.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;

use irs_vmm::initramfs;
use irs_vmm::job::files::FileSet;

use crate::support::{Run, backends, compile, had_own_root, scratch, vm_backends};

fn write_program(path: impl AsRef<Path>, contents: impl AsRef<[u8]>) {
    // By another process, or one of ours that forks now would hold it open for writing and so unrunnable.
    let path = path.as_ref();
    fs::write(path.with_extension("source"), contents).unwrap();
    assert!(Command::new("cp").arg(path.with_extension("source")).arg(path).status().unwrap().success());
    fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
}

#[test]
fn files_go_in_by_name_and_come_out_only_through_out() {
    let odd = OsStr::from_bytes(b"odd, \"name\"\n\xff");
    let script = r#"#!/usr/bin/env sh
        cat "$1" "${2#*=}" tree/deep/leaf tree/link ../above
        test -e unnamed && echo leaked
        echo more >> "$1"; echo new > tree/deep/new; echo mine > kept; echo scratch > /dev/shm/elsewhere"#;
    for backend in backends() {
        let root = scratch();
        let (here, out) = (root.path().join(odd), root.path().join("out"));
        fs::create_dir_all(here.join("tree/deep")).unwrap();
        for name in ["option", "tree/deep/leaf", "../above", "unnamed"] {
            fs::write(here.join(name), format!("{name}\n")).unwrap();
        }
        fs::write(here.join(odd), "odd\n").unwrap();
        symlink("deep/leaf", here.join("tree/link")).unwrap();
        write_program(here.join("script"), script);
        let run = || {
            let copies = ["tree", "../above", "/bin/cat"].iter();
            let run = copies.fold(Run::on(backend).directory(&here), |run, path| run.option("--copy", path));
            run.program("./script").arg(odd).arg("--file=option")
        };

        let done = run().finish();
        if !had_own_root(&done) {
            continue;
        }
        assert_eq!(
            done.expect(0).says("discarded kept, ").stdout(),
            "odd\noption\ntree/deep/leaf\ntree/deep/leaf\n../above\n"
        );

        fs::create_dir(&out).unwrap();
        fs::write(out.join("kept"), "the user's\n").unwrap();
        run().option("--out", &out).finish().expect(0).says("kept.~1~");
        let read = |name: &OsStr| fs::read_to_string(out.join(name)).unwrap();
        let seen = [odd, "tree/deep/new".as_ref(), "kept".as_ref(), "kept.~1~".as_ref()].map(read);
        assert_eq!(seen, ["odd\nmore\n", "new\n", "mine\n", "the user's\n"]);
        assert!(!out.join("option").exists() && !here.join("kept").exists());
        assert_eq!(fs::read(here.join(odd)).unwrap(), b"odd\n");
    }
}

#[test]
fn libraries_are_found_as_the_loader_finds_them() {
    let library = compile("answer.c", &["cc", "-DLIBRARY", "-shared", "-fPIC", "-Wl,-soname,libanswer.so.1"]);
    let program = compile("answer.c", &["cc", "-Wl,-rpath,$ORIGIN/../lib", library.to_str().unwrap()]);
    let root = scratch();
    let at = |name: &str| root.path().join(name);
    ["bin", "elsewhere"].iter().for_each(|name| fs::create_dir(at(name)).unwrap());
    fs::copy(program, at("bin/ask")).unwrap();
    symlink("bin/ask", at("link")).unwrap();
    fs::copy(library, at("elsewhere/real")).unwrap();
    symlink("real", at("elsewhere/libanswer.so.1")).unwrap();

    Run::on("host").program(at("link")).finish().expect(125).says("cannot find the library libanswer.so.1");
    for backend in backends() {
        Run::on(backend).host_env("LD_LIBRARY_PATH", at("elsewhere")).program(at("link")).finish().expect(42);
    }
    symlink("elsewhere", at("lib")).unwrap();
    for backend in backends() {
        Run::on(backend).program(at("link")).finish().expect(42);
    }
}

#[test]
fn an_initrd_adds_files_and_the_console_shows_the_boot() {
    let root = scratch();
    let mut files = FileSet::new(u64::MAX);
    files.add_embedded("/lib/from-initrd".as_ref(), b"#!/bin/sh\necho found").unwrap();
    fs::write(root.path().join("initrd"), initramfs::assemble(&files, &[]).unwrap()).unwrap();
    for backend in vm_backends() {
        let run = Run::on(backend).directory(&root).option("--initrd", "initrd").option("--console", "log");
        assert_eq!(
            run.option("--copy", "/bin/sh").program("/lib/from-initrd").finish().expect(0).stdout(),
            "found\n"
        );
        assert!(fs::read_to_string(root.path().join("log")).unwrap().contains("Linux version"));
    }
}

#[test]
fn bad_input_is_named() {
    let root = scratch();
    let at = |name: &str| root.path().join(name);
    let mut foreign = fs::read("/bin/true").unwrap();
    write_program(at("cut-off"), &foreign[..100]);
    foreign[18] = 183;
    write_program(at("foreign"), foreign);
    write_program(at("text"), "echo no first line");
    write_program(at("orphan"), "#!/bin/sh\r\n");
    write_program(at("endless"), "#!./endless");
    fs::File::create(at("huge")).unwrap().set_len(1 << 40).unwrap();
    let kernel = fs::read(irs_vmm::kernel::choose(None).unwrap()).unwrap();
    fs::write(at("half"), &kernel[..kernel.len() / 4]).unwrap();

    let cases = [
        ("-- ./absent", "cannot find the program"),
        ("-- text", "write ./text"),
        ("-- ./huge", "Permission denied"),
        ("-- ./text", "neither an ELF program nor a script"),
        ("-- ./foreign", "another architecture"),
        ("-- ./cut-off", "damaged ELF"),
        ("-- ./orphan", r#""/bin/sh\r", the interpreter"#),
        ("-- ./endless", "nest too deeply"),
        ("--copy absent -- true", "cannot copy absent"),
        ("--copy /dev/zero -- true", "not an ordinary file"),
        ("-- true huge", "raise --memory"),
        ("--out text -- true", "cannot write text"),
        ("--report absent/report -- true", "cannot write the report"),
        ("--initrd text -- true", "not a cpio archive"),
        ("--kernel text -- true", "neither a bzImage nor an ELF"),
        ("--kernel half -- true", "cut off"),
        ("--kernel /bin/true -- true", "entry point"),
        ("--vcpus 17 -- true", "1..=16"),
        ("--memory 1M -- true", "64M to 256G"),
        ("--timeout soon -- true", "expected seconds"),
    ];
    for (words, message) in cases {
        Run::new(["--accel", "qemu"].into_iter().chain(words.split(' ')))
            .directory(&root)
            .finish()
            .expect(125)
            .says(message);
    }
    Run::on("qemu")
        .host_env("PATH", root.path())
        .program("/bin/true")
        .finish()
        .expect(125)
        .says("install QEMU");
}
