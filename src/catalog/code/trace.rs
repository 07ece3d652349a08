//! Follows a statement into the functions, triggers and rules that it can run.
//!
//! The map says which names lead to code. The code itself is read afresh, and its
//! writes become targets, which can fire more triggers, until nothing new turns up.

use std::collections::HashSet;
use std::sync::Arc;

use ring::digest::{SHA256, digest};

use super::{array, pinned};
use crate::catalog::reach::{self, Fired, Probe, Walk};
use crate::risk::{
    self, Aspect, Assessment, Atomicity, CodeMap, Effect, Facts, Key, Mention, Mentions, Node,
    ObjectKind, Operation, Routine, Usage,
};
use crate::sql::{Kind, Script, Statement, Syntax};
use crate::upstream::{Bound, Session, SessionError, from_json};

/// The schemas that unqualified names are looked up in.
type Path = Arc<[String]>;

/// Resolves a statement's names as `session` would, and follows them to all that they
/// reach. `types` are those of its parameters. Gives the assessment with what the code
/// does added, and the facts for that. Rows are counted only if `estimate` is given.
pub async fn reach_through_code(
    session: &mut dyn Session,
    code: &CodeMap,
    written: &Assessment,
    types: &[u32],
    estimate: Option<(&Statement, &Bound)>,
) -> Result<(Assessment, Facts), SessionError> {
    let mut trace = Trace {
        code,
        assessment: written.clone(),
        facts: Facts::default(),
        own_path: None,
        seen: HashSet::new(),
        seen_rules: HashSet::new(),
        seen_queues: HashSet::new(),
        functions: Vec::new(),
    };
    trace.follow_names(session, &written.mentions, None).await?;
    for node in types.iter().filter_map(|oid| code.type_node(*oid)) {
        trace.visit(node.key, None);
    }
    trace.read_functions(session).await?;
    // Read-only does not stop every effect. Counting rows fires no trigger, so those do not matter.
    let Assessment { unknown_reach, atomicity, .. } = trace.assessment;
    let probe = match trace.facts.routines.is_empty() && !trace.facts.unread_code {
        _ if unknown_reach || atomicity != Atomicity::Transactional => Probe::Nothing,
        true => Probe::Count,
        false => Probe::QueryPlan,
    };
    let walk = loop {
        let known = trace.assessment.targets.len();
        let walk = Walk::run(session, &trace.assessment.targets, estimate.is_some()).await?;
        trace.follow_writes(session, &walk).await?;
        if trace.assessment.targets.len() == known {
            break walk;
        }
    };
    let Trace { assessment, facts: Facts { mut routines, unread_code, deferred_code, .. }, .. } =
        trace;
    routines.sort_unstable();
    let unread_code = unread_code || written.does(Operation::Do);
    let facts = reach::facts(session, walk, &assessment, estimate, probe).await?;
    Ok((assessment, Facts { routines, unread_code, deferred_code, ..facts }))
}

struct Trace<'a> {
    code: &'a CodeMap,
    assessment: Assessment,
    facts: Facts,
    own_path: Option<Path>,
    seen: HashSet<Key>,
    seen_rules: HashSet<u32>,
    seen_queues: HashSet<u32>,
    /// Those yet to be read, each with its caller's path if that is not the connection's.
    functions: Vec<(u32, Option<Path>)>,
}

impl Trace<'_> {
    async fn follow_names(
        &mut self,
        session: &mut dyn Session,
        mentions: &Mentions,
        path: Option<&Path>,
    ) -> Result<(), SessionError> {
        let code = self.code;
        if let Some(everything) = code.everything().filter(|_| !mentions.is_empty()) {
            self.visit(everything.key, path);
        }
        let mut unlisted = Vec::new();
        for mention in mentions.iter() {
            self.facts.unread_code |= risk::is_indirect(mention);
            if code.lacks(mention) {
                match mention.usage {
                    Usage::Read | Usage::Written if mention.schema.is_none() => {
                        unlisted.push(mention.name);
                    }
                    _ => self.facts.unread_code |= mention.schema != Some("pg_temp"),
                }
            }
            // The rules and defaults of a written relation come with its walk.
            let named = || code.candidates(mention).filter(|node| node.key.0 != Aspect::Writes);
            if !named().any(|node| node.exposure.code) {
                continue;
            }
            let schemas = match path {
                Some(path) => path.clone(),
                None => self.own_path(session).await?,
            };
            for node in visible(named().collect(), &schemas) {
                if mention.stored && !node.exposure.at_parse {
                    self.facts.unread_code |= node.exposure.code;
                } else {
                    self.visit(node.key, path);
                }
            }
        }
        self.facts.unread_code |= any_is_new(session, &unlisted).await?;
        Ok(())
    }

    async fn own_path(&mut self, session: &mut dyn Session) -> Result<Path, SessionError> {
        if let Some(path) = &self.own_path {
            return Ok(path.clone());
        }
        let sql = "SELECT pg_catalog.unnest(pg_catalog.current_schemas(true))::pg_catalog.text";
        let schemas = session.query(sql, &[]).await?.into_iter().flatten().flatten().collect();
        Ok(self.own_path.insert(schemas).clone())
    }

    /// Follows what the catalog says that an object uses, down to functions.
    fn visit(&mut self, start: Key, path: Option<&Path>) {
        let mut pending = vec![start];
        while let Some(key) = pending.pop() {
            let node = self.code.node(key).filter(|node| node.exposure.code);
            let Some(node) = node.filter(|_| self.seen.insert(key)) else { continue };
            match key {
                (Aspect::Function, oid) => self.functions.push((oid, path.cloned())),
                (Aspect::Builtin, _) => {
                    self.facts.unread_code |= node.name.as_ref() != "nextval";
                    self.assessment.add_code(risk::assess_call(&node.name), "a stored expression");
                }
                _ => {}
            }
            pending.extend(&node.uses);
        }
    }

    /// Follows the triggers, rules and expressions of the relations that a walk reached.
    async fn follow_writes(
        &mut self,
        session: &mut dyn Session,
        walk: &Walk,
    ) -> Result<(), SessionError> {
        let sets_default = self.assessment.mentions.iter().any(|word| word.name == "default");
        let refreshes = self.assessment.does(Operation::RefreshMaterializedView);
        for route in &walk.routes {
            if route.writes_rows() {
                self.visit((Aspect::Relation, route.oid), None);
            }
            if route.effect == Effect::Insert {
                self.follow_queue(route.oid);
            }
            match route.effect {
                Effect::Insert => self.visit((Aspect::Defaults, route.oid), None),
                Effect::Update if sets_default => self.visit((Aspect::Defaults, route.oid), None),
                Effect::Alter if refreshes => self.visit((Aspect::Defaults, route.oid), None),
                _ => {}
            }
        }
        for fired in &walk.fired {
            match *fired {
                Fired::Trigger { function, deferrable } => {
                    let key = (Aspect::Function, function);
                    self.facts.deferred_code |=
                        deferrable && self.code.node(key).is_none_or(|node| node.exposure.code);
                    self.visit(key, None);
                    if self.code.node(key).is_none() && self.seen.insert(key) {
                        self.functions.push((function, None));
                    }
                }
                Fired::Rule { oid, ref name } if self.seen_rules.insert(oid) => {
                    let sql = "SELECT pg_get_ruledef($1::oid)";
                    let [rows] = pinned(session, [(sql, &[&oid.to_string()])]).await?;
                    let definition: String = rows.into_iter().flatten().flatten().collect();
                    let body = risk::assess_rule(&definition);
                    self.add(session, name.clone(), &definition, body, None).await?;
                }
                Fired::Rule { .. } => {}
            }
        }
        self.read_functions(session).await
    }

    /// Adds what an extension's worker does with the new rows of this table.
    fn follow_queue(&mut self, oid: u32) {
        if let Some(table) = self.code.node((Aspect::Relation, oid))
            && let Some(queued) = risk::assess_queued(&table.schema, &table.name)
            && self.seen_queues.insert(oid)
        {
            self.assessment.add_code(queued, &table.to_string());
        }
    }

    async fn read_functions(&mut self, session: &mut dyn Session) -> Result<(), SessionError> {
        while !self.functions.is_empty() {
            let callers = std::mem::take(&mut self.functions);
            let oids = array(callers.iter().map(|(oid, _)| oid));
            let [rows] = pinned(session, [(include_str!("routines.sql"), &[&oids])]).await?;
            let routines: Vec<Routine> = from_json(&rows)?;
            self.facts.unread_code |= routines.len() < callers.len();
            for routine in routines {
                let inherited = callers.iter().find(|(oid, _)| *oid == routine.oid);
                let path =
                    own_search_path(&routine).or(inherited.and_then(|(_, path)| path.clone()));
                let name = match self.code.node((Aspect::Function, routine.oid)) {
                    Some(node) => format!("{node}()"),
                    None => format!("{}()", routine.name),
                };
                let text = format!("{:?}{}", routine.settings, routine.source);
                self.add(session, name, &text, routine.assess(), path).await?;
            }
        }
        Ok(())
    }

    async fn add(
        &mut self,
        session: &mut dyn Session,
        name: String,
        text: &str,
        mut body: Assessment,
        path: Option<Path>,
    ) -> Result<(), SessionError> {
        self.follow_names(session, &body.mentions, path.as_ref()).await?;
        let unqualified = body
            .targets
            .iter_mut()
            .filter(|target| target.kind == ObjectKind::Relation && target.name.schema.is_none());
        for (target, path) in unqualified.zip(path.iter().cycle()) {
            let mention = Mention {
                usage: Usage::Read,
                schema: None,
                name: &target.name.name,
                stored: false,
            };
            let found = visible(self.code.candidates(mention).collect(), path);
            if let [only] = found.as_slice() {
                target.name.schema = Some(only.schema.to_string());
            }
        }
        self.assessment.add_code(body, &name);
        self.facts.routines.push((name, hex::encode(digest(&SHA256, text.as_bytes()))));
        Ok(())
    }
}

/// Those of a name's meanings that a path shows. A relation hides the later ones; functions
/// can overload. If the path shows none, it may yet be changed, and all of them count.
fn visible<'a>(meanings: Vec<&'a Node>, path: &[String]) -> Vec<&'a Node> {
    let in_schema = |schema| meanings.iter().copied().filter(move |node| node.is_in(schema));
    let mut shown: Vec<&Node> = path.iter().map(String::as_str).flat_map(in_schema).collect();
    if shown.iter().all(|node| node.key.0 == Aspect::Relation) {
        shown.truncate(1);
    }
    if shown.is_empty() { meanings } else { shown }
}

/// From a function's `SET search_path`.
fn own_search_path(routine: &Routine) -> Option<Path> {
    let list = routine.settings.iter().find_map(|setting| setting.strip_prefix("search_path="))?;
    let script = Script::parse(list.as_bytes(), Syntax::default()).ok();
    let schemas = script.iter().flat_map(|script| &script.statements).flat_map(|statement| {
        let tokens = statement.tokens();
        let names = (0..tokens.len()).filter(move |&at| tokens.kind(at) != Kind::Symbol);
        names.map(move |at| tokens.value(at).to_owned())
    });
    Some(schemas.chain(["pg_catalog".to_owned()]).collect())
}

/// Whether one of these names, which the map lacks, means more than a plain temporary table.
async fn any_is_new(session: &mut dyn Session, names: &[&str]) -> Result<bool, SessionError> {
    if names.is_empty() {
        return Ok(false);
    }
    let names = serde_json::to_string(names).map_err(std::io::Error::other)?;
    Ok(!session.query(include_str!("new_relations.sql"), &[&names]).await?.is_empty())
}
