//! The offline cache of a store whose name depends on the working folder.

use keystrata_integration_tests::{Workspace, fixture};

const SHOW: &str = "keystrata show --backend dir --endpoint store --remote app.yaml --cache-dir";

#[test]
fn a_shared_cache_never_gives_the_values_of_another_folder() {
    for [from_prod, from_dev] in
        [["../cache"; 2], ["\"$OLDPWD/cache\""; 2], ["cache", "../prod/cache"], ["link"; 2], ["link/new"; 2]]
    {
        let here = Workspace::default();
        here.write("prod/store/app.yaml", "env: prod");
        here.write("dev/store/app.yaml", "env: dev");
        here.shell("mkdir common; ln -s ../common prod/link; ln -s ../common dev/link").ok();
        let prod = || here.shell(&format!("cd prod; {SHOW} {from_prod}"));
        let dev = || here.shell(&format!("cd dev; {SHOW} {from_dev}"));
        assert_eq!([prod().ok(), dev().ok()], ["env: prod\n", "env: dev\n"]);

        here.shell("rm -r prod/store dev/store").ok();
        prod().fails(1, "another working folder");
        assert_eq!(dev().ok(), "env: dev\n");
    }
}

#[test]
fn a_cache_moves_with_the_working_folder_that_holds_it() {
    let here = Workspace::default();
    here.write("built/store/app.yaml", "env: prod");
    here.shell(&format!("cd built; {SHOW} cache; rm -r store; mv ../built ../shipped")).ok();
    assert_eq!(here.shell(&format!("cd shipped; {SHOW} ./cache/")).ok(), "env: prod\n");
}

#[test]
fn a_store_with_an_absolute_name_has_its_cache_from_any_folder() {
    let here = Workspace::default();
    here.write("store/app.yaml", "env: prod");
    let show = format!("{} {}", SHOW.replace("store", here.path("store").to_str().unwrap()), here.path("c").display());
    assert_eq!(here.shell(&format!("{show}; rm -r store; cd c; {show}")).ok(), "env: prod\nenv: prod\n");
}

#[test]
fn the_stored_form_of_such_a_cache_opens() {
    let here = Workspace::default();
    here.shell(&format!("cp -r '{}' cache", fixture("../v2/relative-cache").display())).ok();
    assert_eq!(here.shell(&format!("{SHOW} cache")).ok(), "env: fixture\n");
}
