/** Completion scripts, from the tables. */

import { ALGORITHMS } from "../plan.ts";
import { OPERANDS } from "./dd-operands.ts";
import { type Option, optionsOf, positionalsOf, spellingsOf, type Table } from "./table.ts";
import { COMPLETIONS, COPY, DD, HELP_COMMAND, SHELLS, SUBCOMMANDS } from "./tables.ts";

/** Words to offer, or files. */
type Offer = readonly string[] | "files";

function valueOffer({ name, value, choices }: Option): Offer {
  return value === "FILE" || value === "MAP" ? "files" : name === "hash" ? ALGORITHMS : choices;
}

function operandOffer(table: Table): Offer {
  if (table === COMPLETIONS) return SHELLS;
  if (table === HELP_COMMAND) return commandNames();
  if (table === DD) return Object.keys(OPERANDS).map((name: string): string => `${name}=`);
  return positionalsOf(table).length > 0 ? "files" : [];
}

function commandNames(): string[] {
  return SUBCOMMANDS.map(({ meta }: Table): string => meta.name);
}

function quoted(text: string): string {
  return `'${text.replaceAll("'", "'\\''")}'`;
}

function bash(): string {
  const reply = (offer: Offer): string =>
    offer === "files" ? "_dj_files" : `_dj_words ${quoted(offer.join(" "))}`;
  const branch = (table: Table): string[] => [
    `  ${table === COPY ? "*" : table.meta.name})`,
    "    case $prev in",
    ...optionsOf(table)
      .filter(({ value }: Option): boolean => value !== undefined)
      .map(
        (option: Option): string =>
          `      ${spellingsOf(option).join("|")}) ${reply(valueOffer(option))}; return ;;`,
      ),
    ...(table === DD ? ["      if|of) _dj_files; return ;;"] : []),
    "    esac",
    `    if [[ $cur == -* ]]; then ${reply(optionsOf(table).flatMap(spellingsOf))}`,
    table === COPY
      ? `    elif ((COMP_CWORD == 1)); then ${reply(commandNames())}`
      : `    else ${reply(operandOffer(table))}`,
    "    fi ;;",
  ];
  return [
    '_dj_files() { compopt -o filenames 2>/dev/null; mapfile -t COMPREPLY < <(compgen -f -- "$cur"); }',
    "_dj_words() {",
    '  mapfile -t COMPREPLY < <(compgen -W "$1" -- "$cur")',
    "  if [[ $COMPREPLY == *= ]]; then compopt -o nospace 2>/dev/null; fi",
    "}",
    "_dj() {",
    `  local cur=\${COMP_WORDS[COMP_CWORD]} prev=\${COMP_WORDS[COMP_CWORD-1]} command=`,
    `  if ((COMP_CWORD > 1)); then command=\${COMP_WORDS[1]}; fi`,
    `  if [[ $cur == = ]]; then cur=; elif [[ $prev == = ]]; then prev=\${COMP_WORDS[COMP_CWORD-2]}; fi`,
    "  COMPREPLY=()",
    "  case $command in",
    ...[...SUBCOMMANDS, COPY].flatMap(branch),
    "  esac",
    "}",
    "complete -F _dj dj",
    "",
  ].join("\n");
}

function zsh(): string {
  const action = (offer: Offer): string =>
    offer === "files" ? "_files" : offer.length > 0 ? `(${offer.join(" ")})` : " ";
  const specs = (option: Option): string[] =>
    spellingsOf(option).map((flag: string): string => {
      const joiner = option.value === undefined ? "" : flag.startsWith("--") ? "=" : "+";
      const value =
        option.value === undefined ? "" : `:${option.value.replace(":", "\\:")}:${action(valueOffer(option))}`;
      return quoted(`*${flag}${joiner}[${option.description}]${value}`);
    });
  const operands = (table: Table): string => {
    if (table === COPY) return quoted(`1::command:(${commandNames().join(" ")})`);
    return quoted(`*:operand:${table === DD ? "_dj_dd" : action(operandOffer(table))}`);
  };
  const branch = (table: Table): string[] => [
    `  ${table === COPY ? "*)" : `${table.meta.name}) shift words; ((CURRENT--))`}`,
    `    _arguments -s ${[...optionsOf(table).flatMap(specs), operands(table)].join(" \\\n      ")} ;;`,
  ];
  return [
    "#compdef dj",
    `_dj_dd() { if compset -P '[io]f='; then _files; else compadd -S '' ${[operandOffer(DD)].flat().join(" ")}; fi }`,
    "_dj() {",
    `  case \${\${words[1,CURRENT-1]}[2]} in`,
    ...[...SUBCOMMANDS, COPY].flatMap(branch),
    "  esac",
    "}",
    'if [[ $funcstack[1] == _dj ]]; then _dj "$@"; else compdef _dj dj; fi',
    "",
  ].join("\n");
}

function fish(): string {
  const offering = (offer: Offer): string => (offer === "files" ? "-F" : `-f -a ${quoted(offer.join(" "))}`);
  const lines = (table: Table): string[] => {
    const condition =
      table === COPY ? `not __dj_command ${commandNames().join(" ")}` : `__dj_command ${table.meta.name}`;
    const start = `complete -c dj -n ${quoted(condition)}`;
    const options = optionsOf(table).map((option: Option): string => {
      const flags = [
        ...option.letters.map((letter: string): string => `-s ${letter}`),
        ...(option.long ? [`-l ${option.long}`] : []),
      ];
      const value = option.value === undefined ? [] : ["-r", offering(valueOffer(option))];
      return [start, ...flags, ...value, "-d", quoted(option.description)].join(" ");
    });
    return [
      ...options,
      `${start} ${offering(table === DD ? "files" : operandOffer(table))}`,
      ...(table === DD ? [`${start} -a ${quoted([operandOffer(DD)].flat().join(" "))}`] : []),
    ];
  };
  return [
    "function __dj_command",
    '  set -l words (commandline -opc); contains -- "$words[2]" $argv',
    "end",
    ...SUBCOMMANDS.map(({ meta }: Table): string => {
      return `complete -c dj -n 'test (count (commandline -opc)) = 1' -a ${meta.name} -d ${quoted(meta.description)}`;
    }),
    ...[COPY, ...SUBCOMMANDS].flatMap(lines),
    "",
  ].join("\n");
}

export const COMPLETERS: Readonly<Record<(typeof SHELLS)[number], () => string>> = { bash, zsh, fish };
