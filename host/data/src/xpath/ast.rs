//! XPath's syntax tree and its parser.

use std::ops::Range;

use overpane_schema::ModuleId;

use super::lexer::{Token, tokens, unexpected};
use crate::{Error, Tag};

/// How deep an expression may nest, which bounds the stack that evaluating it takes.
const MAX_DEPTH: usize = 200;

#[derive(Debug, Clone)]
pub(crate) enum Expr {
    Literal(String),
    Number(f64),
    Negate(Box<Expr>),
    Binary(Operator, Box<Expr>, Box<Expr>),
    Call(Function, Vec<Expr>),
    Path(Start, Vec<Step>),
}

#[derive(Debug, Clone)]
pub(crate) enum Start {
    Root,
    Context,
    /// A node set, and predicates on it.
    Filter(Box<Expr>, Vec<Expr>),
}

#[derive(Debug, Clone)]
pub(crate) struct Step {
    pub(crate) axis: Axis,
    pub(crate) test: Test,
    pub(crate) predicates: Vec<Expr>,
}

#[derive(Debug, Clone)]
pub(crate) enum Test {
    Name(Option<ModuleId>, String),
    /// `*` or `prefix:*`.
    Any(Option<ModuleId>),
    Node,
    Text,
    /// Comments and processing instructions, which YANG data does not have.
    Nothing,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Operator {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Union,
}

impl Operator {
    fn precedence(self) -> u8 {
        match self {
            Self::Or => 1,
            Self::And => 2,
            Self::Equal | Self::NotEqual => 3,
            Self::Less | Self::LessOrEqual | Self::Greater | Self::GreaterOrEqual => 4,
            Self::Add | Self::Subtract => 5,
            Self::Multiply | Self::Divide | Self::Remainder => 6,
            Self::Union => 7,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Axis {
    Ancestor,
    AncestorOrSelf,
    Attribute,
    Child,
    Descendant,
    DescendantOrSelf,
    Following,
    FollowingSibling,
    Namespace,
    Parent,
    Preceding,
    PrecedingSibling,
    Itself,
}

impl Axis {
    fn named(name: &str) -> Option<Self> {
        Some(match name {
            "ancestor" => Self::Ancestor,
            "ancestor-or-self" => Self::AncestorOrSelf,
            "attribute" => Self::Attribute,
            "child" => Self::Child,
            "descendant" => Self::Descendant,
            "descendant-or-self" => Self::DescendantOrSelf,
            "following" => Self::Following,
            "following-sibling" => Self::FollowingSibling,
            "namespace" => Self::Namespace,
            "parent" => Self::Parent,
            "preceding" => Self::Preceding,
            "preceding-sibling" => Self::PrecedingSibling,
            "self" => Self::Itself,
            _ => return None,
        })
    }
}

macro_rules! functions {
    ($($variant:ident = $name:literal $arguments:pat,)*) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Function {
            $($variant,)*
        }

        impl Function {
            fn named(name: &str, arguments: usize) -> Result<Self, Error> {
                match name {
                    $($name if matches!(arguments, $arguments) => Ok(Self::$variant),)*
                    $($name)|* => Err(Error::invalid(format!("{name}() does not take {arguments} arguments"))),
                    _ => Err(Error::invalid(format!("there is no function {name}()"))),
                }
            }
        }
    };
}

functions! {
    Last = "last" 0,
    Position = "position" 0,
    Count = "count" 1,
    Id = "id" 1,
    LocalName = "local-name" 0..=1,
    NamespaceUri = "namespace-uri" 0..=1,
    Name = "name" 0..=1,
    String = "string" 0..=1,
    Concat = "concat" 2..,
    StartsWith = "starts-with" 2,
    Contains = "contains" 2,
    SubstringBefore = "substring-before" 2,
    SubstringAfter = "substring-after" 2,
    Substring = "substring" 2..=3,
    StringLength = "string-length" 0..=1,
    NormalizeSpace = "normalize-space" 0..=1,
    Translate = "translate" 3,
    Boolean = "boolean" 1,
    Not = "not" 1,
    True = "true" 0,
    False = "false" 0,
    Lang = "lang" 1,
    Number = "number" 0..=1,
    Sum = "sum" 1,
    Floor = "floor" 1,
    Ceiling = "ceiling" 1,
    Round = "round" 1,
    Current = "current" 0,
    ReMatch = "re-match" 2,
    Deref = "deref" 1,
    DerivedFrom = "derived-from" 2,
    DerivedFromOrSelf = "derived-from-or-self" 2,
    EnumValue = "enum-value" 1,
    BitIsSet = "bit-is-set" 2,
}

impl Expr {
    /// The step of a relative path that has just one, with no predicate.
    pub(crate) fn only_step(&self) -> Option<&Step> {
        match self {
            Self::Path(Start::Context, steps)
                if steps.len() == 1 && steps[0].predicates.is_empty() =>
            {
                steps.first()
            }
            _ => None,
        }
    }

    /// Whether it has one value whatever the context node, position and size.
    pub(crate) fn ignores_context(&self) -> bool {
        match self {
            Self::Literal(_) | Self::Number(_) | Self::Path(Start::Root, _) => true,
            Self::Path(Start::Context, _) => false,
            Self::Negate(inner) | Self::Path(Start::Filter(inner, _), _) => inner.ignores_context(),
            Self::Binary(_, left, right) => left.ignores_context() && right.ignores_context(),
            Self::Call(Function::Current | Function::True | Function::False, _) => true,
            Self::Call(_, arguments) => {
                !arguments.is_empty() && arguments.iter().all(Self::ignores_context)
            }
        }
    }
}

pub(crate) type Resolve<'a> = &'a dyn Fn(&str) -> Result<ModuleId, Error>;

pub(crate) fn parse(text: &str, resolve: Resolve) -> Result<Expr, Error> {
    let mut tokens = tokens(text)?;
    tokens.reverse();
    let mut parser = Parser { text, tokens, resolve, depth: 0 };
    let expr = parser.expr(0)?;
    match parser.peek() {
        None => Ok(expr),
        Some(_) => Err(parser.unexpected()),
    }
}

struct Parser<'a> {
    text: &'a str,
    /// What is left, last first.
    tokens: Vec<(Token<'a>, Range<usize>)>,
    resolve: Resolve<'a>,
    depth: usize,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Option<Token<'a>> {
        self.tokens.last().map(|(token, _)| *token)
    }

    fn unexpected(&self) -> Error {
        unexpected(self.text, self.tokens.last().map_or(self.text.len(), |(_, span)| span.start))
    }

    fn eat(&mut self, symbol: &'static str) -> bool {
        self.tokens.pop_if(|(token, _)| *token == Token::Symbol(symbol)).is_some()
    }

    fn expect(&mut self, symbol: &'static str) -> Result<(), Error> {
        if self.eat(symbol) { Ok(()) } else { Err(self.unexpected()) }
    }

    fn deepen(&mut self) -> Result<(), Error> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(Error::new(
                Tag::TooBig,
                format!("the expression nests deeper than {MAX_DEPTH}"),
            ));
        }
        Ok(())
    }

    /// An expression whose operators all bind tighter than `floor`.
    fn expr(&mut self, floor: u8) -> Result<Expr, Error> {
        let depth = self.depth;
        self.deepen()?;
        let mut left =
            match self.tokens.pop_if(|(token, _)| *token == Token::Operator(Operator::Subtract)) {
                Some(_) => Expr::Negate(Box::new(self.expr(Operator::Multiply.precedence())?)),
                None => self.path()?,
            };
        while let Some(Token::Operator(operator)) = self.peek()
            && operator.precedence() > floor
        {
            self.tokens.pop();
            self.deepen()?;
            left =
                Expr::Binary(operator, Box::new(left), Box::new(self.expr(operator.precedence())?));
        }
        self.depth = depth;
        Ok(left)
    }

    fn path(&mut self) -> Result<Expr, Error> {
        let mut steps = Vec::new();
        let start = if let Some(primary) = self.primary()? {
            let predicates = self.predicates()?;
            if predicates.is_empty() && !matches!(self.peek(), Some(Token::Symbol("/" | "//"))) {
                return Ok(primary);
            }
            Start::Filter(Box::new(primary), predicates)
        } else if self.eat("/") {
            if !matches!(
                self.peek(),
                Some(
                    Token::Name(..)
                        | Token::Axis(_)
                        | Token::Call(_)
                        | Token::Symbol("." | ".." | "@")
                )
            ) {
                return Ok(Expr::Path(Start::Root, steps));
            }
            steps.push(self.step()?);
            Start::Root
        } else if self.peek() == Some(Token::Symbol("//")) {
            Start::Root
        } else {
            steps.push(self.step()?);
            Start::Context
        };
        loop {
            if self.eat("//") {
                steps.push(any_node(Axis::DescendantOrSelf));
            } else if !self.eat("/") {
                return Ok(Expr::Path(start, steps));
            }
            steps.push(self.step()?);
        }
    }

    fn primary(&mut self) -> Result<Option<Expr>, Error> {
        let expr = match self.peek() {
            Some(Token::Literal(text)) => Expr::Literal(text.to_owned()),
            Some(Token::Number(number)) => Expr::Number(number),
            Some(Token::Symbol("(")) => {
                self.tokens.pop();
                let inner = self.expr(0)?;
                return self.expect(")").map(|()| Some(inner));
            }
            Some(Token::Call(name)) if node_type(name).is_none() => {
                self.tokens.pop();
                self.expect("(")?;
                let mut arguments = Vec::new();
                while !self.eat(")") {
                    if !arguments.is_empty() {
                        self.expect(",")?;
                    }
                    arguments.push(self.expr(0)?);
                }
                return Ok(Some(Expr::Call(Function::named(name, arguments.len())?, arguments)));
            }
            _ => return Ok(None),
        };
        self.tokens.pop();
        Ok(Some(expr))
    }

    fn step(&mut self) -> Result<Step, Error> {
        if self.eat(".") {
            return Ok(any_node(Axis::Itself));
        }
        if self.eat("..") {
            return Ok(any_node(Axis::Parent));
        }
        let mut axis = if self.eat("@") { Axis::Attribute } else { Axis::Child };
        if let Some(Token::Axis(name)) = self.peek() {
            axis = Axis::named(name)
                .ok_or_else(|| Error::invalid(format!("there is no axis {name}")))?;
            self.tokens.pop();
            self.expect("::")?;
        }
        let test = match self.peek() {
            Some(Token::Name(prefix, name)) => {
                self.tokens.pop();
                let module = prefix.map(self.resolve).transpose()?;
                if name == "*" { Test::Any(module) } else { Test::Name(module, name.to_owned()) }
            }
            Some(Token::Call(name)) => {
                let test = node_type(name).ok_or_else(|| self.unexpected())?;
                self.tokens.pop();
                self.expect("(")?;
                self.tokens.pop_if(|(token, _)| matches!(token, Token::Literal(_)));
                self.expect(")")?;
                test
            }
            _ => return Err(self.unexpected()),
        };
        let predicates = self.predicates()?;
        Ok(Step { axis, test, predicates })
    }

    fn predicates(&mut self) -> Result<Vec<Expr>, Error> {
        let mut predicates = Vec::new();
        while self.eat("[") {
            predicates.push(self.expr(0)?);
            self.expect("]")?;
        }
        Ok(predicates)
    }
}

fn any_node(axis: Axis) -> Step {
    Step { axis, test: Test::Node, predicates: Vec::new() }
}

fn node_type(name: &str) -> Option<Test> {
    match name {
        "node" => Some(Test::Node),
        "text" => Some(Test::Text),
        "comment" | "processing-instruction" => Some(Test::Nothing),
        _ => None,
    }
}
