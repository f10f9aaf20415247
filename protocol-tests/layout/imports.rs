//! Reads a crate's sources, and finds the file that each path in them leads to.

use std::collections::BTreeMap;

use proc_macro2::{TokenStream, TokenTree};
use syn::punctuated::Punctuated;
use syn::visit::{self, Visit};
use syn::{Attribute, Item, Meta, Token, UseTree};

/// The segments of a path. A module's own path starts below `crate`.
type Path = Vec<String>;

/// Longer than any real chain of re-exports. `use log::log` would seem to lead to itself for ever.
const MOST_HOPS: usize = 12;

/// One file's use of something that another file defines.
pub struct Import {
    pub from: String,
    pub to: String,
    /// As it is written, with a use-tree spelled out.
    pub path: String,
}

/// The first import from each file to each other. `read` is given paths below `src`.
pub fn find(read: &dyn Fn(&str) -> Option<String>) -> Vec<Import> {
    let mut reader = Reader { read, modules: BTreeMap::new(), current: Path::new() };
    reader.read_file(&["lib.rs".into()]);
    let tree = Tree(reader.modules);
    let mut imports = BTreeMap::new();
    for (name, module) in &tree.0 {
        for path in &module.paths {
            let Some(Target::ItemOf(owner)) = tree.resolve(name, path, false, MOST_HOPS) else {
                continue;
            };
            let (from, to) = (&module.file, &tree.0[&owner].file);
            if from != to {
                imports.entry((from.clone(), to.clone())).or_insert_with(|| path.join("::"));
            }
        }
    }
    imports.into_iter().map(|((from, to), path)| Import { from, to, path }).collect()
}

#[derive(Default)]
struct Module {
    file: String,
    defined: Vec<String>,
    imported: BTreeMap<String, Path>,
    globs: Vec<Path>,
    /// Every path that it mentions, in a `use` or elsewhere.
    paths: Vec<Path>,
}

/// To name a module is not yet to depend on its file: that takes a path to something inside.
enum Target {
    Module(Path),
    ItemOf(Path),
}

struct Tree(BTreeMap<Path, Module>);

impl Tree {
    /// `None` for a path that leads out of the crate. With `is_prefix`, more segments follow it.
    fn resolve(
        &self,
        from: &Path,
        path: &[String],
        is_prefix: bool,
        hops: usize,
    ) -> Option<Target> {
        let mut module = from.clone();
        for (nth, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                "self" => {}
                "*" => return Some(Target::ItemOf(module)),
                _ => match self.look_up(&module, name, is_prefix || nth + 1 < path.len(), hops) {
                    Some(Target::Module(inner)) => module = inner,
                    // A macro may have defined it.
                    None if nth > 0 => return Some(Target::ItemOf(module)),
                    target => return target,
                },
            }
        }
        Some(Target::Module(module))
    }

    fn look_up(&self, within: &Path, name: &str, is_prefix: bool, hops: usize) -> Option<Target> {
        let (module, hops) = (&self.0[within], hops.checked_sub(1)?);
        let child = [within.as_slice(), &[name.into()]].concat();
        let as_child = || self.0.contains_key(&child).then(|| Target::Module(child.clone()));
        let as_defined = || {
            module.defined.iter().any(|item| item == name).then(|| Target::ItemOf(within.clone()))
        };
        let as_imported = || self.resolve(within, module.imported.get(name)?, is_prefix, hops);
        let through_glob = |glob: &Path| match self.resolve(within, glob, true, hops)? {
            Target::Module(source) => self.look_up(&source, name, is_prefix, hops),
            Target::ItemOf(_) => None,
        };
        // A function may share its module's name, as after `pub use load::load`.
        let first = if is_prefix { as_child() } else { None };
        first
            .or_else(as_defined)
            .or_else(as_imported)
            .or_else(as_child)
            .or_else(|| module.globs.iter().find_map(through_glob))
    }
}

struct Reader<'a> {
    read: &'a dyn Fn(&str) -> Option<String>,
    modules: BTreeMap<Path, Module>,
    current: Path,
}

impl Reader<'_> {
    fn module(&mut self) -> &mut Module {
        self.modules.entry(self.current.clone()).or_default()
    }

    fn read_file(&mut self, candidates: &[String]) {
        let found = candidates.iter().find_map(|file| Some((file, (self.read)(file)?)));
        let (file, text) = found.unwrap_or_else(|| panic!("none of {candidates:?} can be read"));
        let syntax = syn::parse_file(&text).unwrap_or_else(|error| panic!("{file}: {error}"));
        self.module().file = file.clone();
        if !is_test_only(&syntax.attrs) {
            self.visit_file(&syntax);
        }
    }

    fn read_use(&mut self, prefix: &[String], tree: &UseTree) {
        let extended = |name: &dyn ToString| [prefix, &[name.to_string()]].concat();
        let (path, name) = match tree {
            UseTree::Path(step) => return self.read_use(&extended(&step.ident), &step.tree),
            UseTree::Group(group) => {
                return group.items.iter().for_each(|tree| self.read_use(prefix, tree));
            }
            UseTree::Glob(_) => {
                self.module().globs.push(prefix.to_vec());
                return self.module().paths.push(extended(&"*"));
            }
            UseTree::Name(leaf) if leaf.ident == "self" => {
                (extended(&leaf.ident), prefix.last().cloned().unwrap_or_default())
            }
            UseTree::Name(leaf) => (extended(&leaf.ident), leaf.ident.to_string()),
            UseTree::Rename(leaf) => (extended(&leaf.ident), leaf.rename.to_string()),
        };
        self.module().imported.insert(name, path.clone());
        self.module().paths.push(path);
    }

    /// A macro's arguments have no grammar, so any words with `::` between them count as a path.
    fn read_tokens(&mut self, tokens: TokenStream) {
        let (mut path, mut colons) = (Path::new(), 0);
        for token in tokens {
            if matches!(&token, TokenTree::Punct(mark) if mark.as_char() == ':') {
                colons += 1;
                continue;
            }
            if std::mem::take(&mut colons) != 2 || !matches!(token, TokenTree::Ident(_)) {
                self.mention(std::mem::take(&mut path));
            }
            match token {
                TokenTree::Ident(word) => path.push(word.to_string()),
                TokenTree::Group(group) => self.read_tokens(group.stream()),
                _ => {}
            }
        }
        self.mention(path);
    }

    /// A lone name is local, or has a `use` that speaks for it.
    fn mention(&mut self, path: Path) {
        if path.len() > 1 {
            self.module().paths.push(path);
        }
    }
}

/// Visits each of these kinds of node unless it is there only for tests.
macro_rules! visit_outside_tests {
    ($($visit:ident: $node:ty),* $(,)?) => {$(
        fn $visit(&mut self, node: &$node) {
            if !is_test_only(&node.attrs) {
                visit::$visit(self, node);
            }
        }
    )*};
}

impl Visit<'_> for Reader<'_> {
    fn visit_item(&mut self, item: &Item) {
        let (attributes, name) = match item {
            Item::Const(item) => (&item.attrs, Some(&item.ident)),
            Item::Enum(item) => (&item.attrs, Some(&item.ident)),
            Item::Fn(item) => (&item.attrs, Some(&item.sig.ident)),
            Item::Macro(item) => (&item.attrs, item.ident.as_ref()),
            Item::Static(item) => (&item.attrs, Some(&item.ident)),
            Item::Struct(item) => (&item.attrs, Some(&item.ident)),
            Item::Trait(item) => (&item.attrs, Some(&item.ident)),
            Item::Type(item) => (&item.attrs, Some(&item.ident)),
            Item::Union(item) => (&item.attrs, Some(&item.ident)),
            Item::Impl(item) => (&item.attrs, None),
            Item::Mod(item) => (&item.attrs, None),
            Item::Use(item) => (&item.attrs, None),
            _ => return visit::visit_item(self, item),
        };
        if !is_test_only(attributes) {
            self.module().defined.extend(name.map(ToString::to_string));
            visit::visit_item(self, item);
        }
    }

    fn visit_item_mod(&mut self, item: &syn::ItemMod) {
        let outer_file = self.module().file.clone();
        self.current.push(item.ident.to_string());
        if item.content.is_some() {
            self.module().file = outer_file;
            visit::visit_item_mod(self, item);
        } else {
            let stem = self.current.join("/");
            self.read_file(&[format!("{stem}.rs"), format!("{stem}/mod.rs")]);
        }
        self.current.pop();
    }

    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.read_use(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        self.mention(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_token_stream(&mut self, tokens: &TokenStream) {
        self.read_tokens(tokens.clone());
    }

    /// `pub(in crate::folder)` imports nothing.
    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    visit_outside_tests! {
        visit_arm: syn::Arm,
        visit_expr_block: syn::ExprBlock,
        visit_expr_call: syn::ExprCall,
        visit_expr_method_call: syn::ExprMethodCall,
        visit_field: syn::Field,
        visit_field_value: syn::FieldValue,
        visit_impl_item_const: syn::ImplItemConst,
        visit_impl_item_fn: syn::ImplItemFn,
        visit_local: syn::Local,
        visit_stmt_macro: syn::StmtMacro,
        visit_variant: syn::Variant,
    }
}

fn is_test_only(attributes: &[Attribute]) -> bool {
    let conditions = attributes.iter().filter(|attribute| attribute.path().is_ident("cfg"));
    conditions.filter_map(|attribute| attribute.parse_args().ok()).any(|meta| needs_test(&meta))
}

fn needs_test(condition: &Meta) -> bool {
    match condition {
        Meta::Path(word) => word.is_ident("test"),
        Meta::List(list) if list.path.is_ident("all") => list
            .parse_args_with(Punctuated::<Meta, Token![,]>::parse_terminated)
            .is_ok_and(|parts| parts.iter().any(needs_test)),
        _ => false,
    }
}
