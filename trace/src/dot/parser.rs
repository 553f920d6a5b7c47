//! The DOT grammar, read into nodes and edges.

use alloc::borrow::Cow;
use alloc::collections::BTreeMap;
use alloc::vec;
use alloc::vec::Vec;
use core::ops::Range;

use super::graph::{Attributes, Edge, Graph, Node};
use super::lexer::{self, Id, eat_keyword};
use crate::cursor::Cursor;
use crate::origin::Span;
use crate::{Error, MAX_CONSTRAINTS, MAX_FAN_OUT, MAX_NESTING, Problem};

pub(super) fn parse(mut cursor: Cursor<'_>) -> Result<Graph<'_>, Error> {
    eat_keyword(&mut cursor, "strict");
    let start = cursor.token_start();
    if eat_keyword(&mut cursor, "graph") {
        return Err(cursor.error_since(start, Problem::Undirected));
    }
    if !eat_keyword(&mut cursor, "digraph") {
        return Err(cursor.unexpected("`digraph`"));
    }
    if cursor.peek() != Some(b'{') {
        lexer::id(&mut cursor, "the graph's name or `{`")?;
    }
    let mut parser = Parser {
        cursor,
        graph: Graph::default(),
        names: BTreeMap::new(),
        mentions: Vec::new(),
        subgraphs: vec![Subgraph::default()],
        subgraph_names: BTreeMap::new(),
        fan_out: 0,
    };
    parser.body(Scope { subgraph: 0, depth: 0, defaults: Attributes::default() })?;
    Ok(parser.graph)
}

struct Parser<'a> {
    cursor: Cursor<'a>,
    graph: Graph<'a>,
    names: BTreeMap<Cow<'a, str>, u32>,
    /// Every mention of a node, so that a subgraph's members are ranges of this.
    mentions: Vec<u32>,
    /// The graph itself, then its subgraphs. A named one may be opened more than once.
    subgraphs: Vec<Subgraph>,
    /// By parent and name.
    subgraph_names: BTreeMap<(usize, Cow<'a, str>), usize>,
    fan_out: usize,
}

#[derive(Default)]
struct Subgraph {
    defaults: Attributes,
    members: Vec<Range<usize>>,
}

#[derive(Clone, Copy)]
struct Scope {
    subgraph: usize,
    depth: usize,
    /// What a node gets when it is first mentioned.
    defaults: Attributes,
}

/// One side of an arrow.
enum End {
    Nodes(Range<usize>),
    Subgraph(usize),
}

impl<'a> Parser<'a> {
    fn body(&mut self, mut scope: Scope) -> Result<(), Error> {
        self.cursor.expect(b'{', "`{`")?;
        while !self.cursor.eat(b'}') {
            if !self.cursor.eat(b';') {
                self.statement(&mut scope)?;
            }
        }
        Ok(())
    }

    fn statement(&mut self, scope: &mut Scope) -> Result<(), Error> {
        let keyword = ["node", "edge", "graph"].into_iter().find(|word| eat_keyword(&mut self.cursor, word));
        if let Some(keyword) = keyword {
            if self.cursor.peek() != Some(b'[') {
                return Err(self.cursor.unexpected("`[`"));
            }
            let attributes = self.attribute_lists()?;
            if keyword == "node" {
                scope.defaults.update(attributes);
                self.subgraphs[scope.subgraph].defaults.update(attributes);
            }
            return Ok(());
        }
        let mut ahead = self.cursor;
        if !at_subgraph(ahead) && lexer::id(&mut ahead, "a statement or `}`").map(|_| ahead.eat(b'='))? {
            return self.attribute(&mut Attributes::default());
        }
        self.nodes_or_edges(*scope)
    }

    fn nodes_or_edges(&mut self, scope: Scope) -> Result<(), Error> {
        let (mut tail, mut tail_span) = self.end(scope)?;
        let mut is_edge = false;
        while self.eat_arrow()? {
            let (head, head_span) = self.end(scope)?;
            self.connect(&tail, &head, Span { start: tail_span.start, end: head_span.end })?;
            (tail, tail_span, is_edge) = (head, head_span, true);
        }
        let attributes = self.attribute_lists()?;
        if let (false, End::Nodes(mentions)) = (is_edge, tail) {
            for &node in &self.mentions[mentions] {
                self.graph.nodes[node as usize].attributes.update(attributes);
            }
        }
        Ok(())
    }

    fn eat_arrow(&mut self) -> Result<bool, Error> {
        let start = self.cursor.token_start();
        let [b'-', second @ (b'>' | b'-'), ..] = self.cursor.rest().as_bytes() else { return Ok(false) };
        self.cursor.offset += 2;
        if *second == b'>' { Ok(true) } else { Err(self.cursor.error_since(start, Problem::Undirected)) }
    }

    fn end(&mut self, scope: Scope) -> Result<(End, Span), Error> {
        let start = self.cursor.token_start();
        if at_subgraph(self.cursor) {
            return Ok((End::Subgraph(self.subgraph(scope)?), self.cursor.span_since(start)));
        }
        let first = self.mentions.len();
        loop {
            let name = lexer::id(&mut self.cursor, "a node")?;
            let span = self.cursor.span_since(start);
            self.mention(name, scope)?;
            // A port and a compass point only say where an arrow is drawn.
            for _ in 0..2 {
                if self.cursor.eat(b':') {
                    lexer::id(&mut self.cursor, "a port")?;
                }
            }
            if !self.cursor.eat(b',') {
                return Ok((End::Nodes(first..self.mentions.len()), span));
            }
        }
    }

    fn mention(&mut self, name: Id<'a>, scope: Scope) -> Result<(), Error> {
        let nodes = &mut self.graph.nodes;
        if nodes.len() == MAX_CONSTRAINTS {
            return Err(Error::in_text(Problem::TooMany("nodes"), self.cursor.text, name.span));
        }
        self.mentions.push(*self.names.entry(name.text).or_insert_with(|| {
            nodes.push(Node { name: name.span, attributes: scope.defaults });
            nodes.len() as u32 - 1
        }));
        Ok(())
    }

    fn subgraph(&mut self, parent: Scope) -> Result<usize, Error> {
        let start = self.cursor.offset;
        if parent.depth == MAX_NESTING {
            return Err(self.cursor.error_since(start, Problem::TooDeep));
        }
        let mut subgraph = self.subgraphs.len();
        if eat_keyword(&mut self.cursor, "subgraph") && self.cursor.peek() != Some(b'{') {
            let name = lexer::id(&mut self.cursor, "the subgraph's name or `{`")?;
            subgraph = *self.subgraph_names.entry((parent.subgraph, name.text)).or_insert(subgraph);
        }
        if subgraph == self.subgraphs.len() {
            self.subgraphs.push(Subgraph::default());
        }
        let mut defaults = parent.defaults;
        defaults.update(self.subgraphs[subgraph].defaults);
        let first = self.mentions.len();
        self.body(Scope { subgraph, depth: parent.depth + 1, defaults })?;
        if first < self.mentions.len() {
            self.subgraphs[subgraph].members.push(first..self.mentions.len());
        }
        Ok(subgraph)
    }

    fn connect(&mut self, tail: &End, head: &End, span: Span) -> Result<(), Error> {
        let (tails, heads) = (self.members(tail), self.members(head));
        let edges = tails.len() * heads.len();
        if edges != 1 {
            self.fan_out += edges.max(tails.len()).max(heads.len());
        }
        let refuse = |problem| Err(Error::in_text(problem, self.cursor.text, span));
        if self.fan_out > MAX_FAN_OUT {
            return refuse(Problem::TooMuchFanOut);
        }
        if self.graph.edges.len() + edges > MAX_CONSTRAINTS {
            return refuse(Problem::TooMany("edges"));
        }
        for tail in tails {
            self.graph.edges.extend(heads.iter().map(|&head| Edge { tail, head, span }));
        }
        Ok(())
    }

    fn members(&mut self, end: &End) -> Vec<u32> {
        let ranges = match end {
            End::Nodes(mentions) => core::slice::from_ref(mentions),
            End::Subgraph(index) => &self.subgraphs[*index].members,
        };
        let mut nodes: Vec<u32> =
            ranges.iter().flat_map(|range| &self.mentions[range.clone()]).copied().collect();
        let mentions = nodes.len();
        nodes.sort_unstable();
        nodes.dedup();
        // Repeats make no edge, but going through them for every arrow is work all the same.
        self.fan_out += mentions - nodes.len();
        nodes
    }

    fn attribute_lists(&mut self) -> Result<Attributes, Error> {
        let mut attributes = Attributes::default();
        while self.cursor.eat(b'[') {
            while !self.cursor.eat(b']') {
                self.attribute(&mut attributes)?;
                let _ = self.cursor.eat(b',') || self.cursor.eat(b';');
            }
        }
        Ok(attributes)
    }

    fn attribute(&mut self, attributes: &mut Attributes) -> Result<(), Error> {
        let name = lexer::id(&mut self.cursor, "an attribute or `]`")?;
        self.cursor.expect(b'=', "`=`")?;
        let value = lexer::id(&mut self.cursor, "a value")?;
        self.graph.take_attribute(attributes, &name.text, value);
        Ok(())
    }
}

fn at_subgraph(mut cursor: Cursor<'_>) -> bool {
    cursor.peek() == Some(b'{') || eat_keyword(&mut cursor, "subgraph")
}
