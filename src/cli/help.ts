/** `--help` and `--version`, from the tables. */

import { version } from "../../package.json";
import { OPERANDS } from "./dd-operands.ts";
import { type Option, optionsOf, positionalsOf, spellingsOf, type Table } from "./table.ts";
import { COPY, DD, SUBCOMMANDS } from "./tables.ts";

const WIDTH = 79;

type Row = readonly [string, string];

export const VERSION: string = `dj ${version}\n`;

function section(title: string, rows: readonly Row[]): string[] {
  if (rows.length === 0) return [];
  const indent = Math.max(...rows.map(([left]: Row): number => left.length)) + 4;
  const lines = rows.map(([left, right]: Row): string => {
    const wrapped = Bun.wrapAnsi(right, WIDTH - indent).replaceAll("\n", `\n${" ".repeat(indent)}`);
    return `  ${left}`.padEnd(indent) + wrapped;
  });
  return ["", `${title}:`, ...lines];
}

function optionRow(option: Option): Row {
  const spelling = (option.letters.length === 0 ? "    " : "") + spellingsOf(option).join(", ");
  return [option.value ? `${spelling} ${option.value}` : spelling, option.description];
}

function ddOperandRows(): Row[] {
  return Object.entries(OPERANDS).map(([name, { value, description, words }]): Row => {
    return [`${name}=${value}`, words ? `${description}: ${words.join(" ")}` : description];
  });
}

const NOTES: Readonly<Record<string, readonly string[]>> = {
  dj: [
    "",
    "SIZE is 512, 0x200, 01000, 4K or 4KiB (1024s), 4kB (1000s), 1.5G and so on.",
    "A partial read ends the copy, so give -F when reading a pipe.",
  ],
  dd: [
    "",
    "Numbers take c w b, K kB KiB and upward, and products such as 2x4K.",
    "A B in count, skip or seek makes it bytes.",
  ],
};

export function helpText(table: Table): string {
  const { name, description } = table.meta;
  const command = table === COPY ? "dj" : `dj ${name}`;
  const positionals = positionalsOf(table);
  const commands =
    table === COPY ? SUBCOMMANDS.map(({ meta }: Table): Row => [`dj ${meta.name}`, meta.description]) : [];
  return [
    `${command}: ${description}`,
    "",
    ["Usage:", command, "[OPTION]...", ...positionals.map(({ value }: Option): string => value ?? "")].join(" "),
    ...section(
      "Operands",
      table === DD ? ddOperandRows() : positionals.map((each): Row => [each.value ?? "", each.description]),
    ),
    ...section("Options", optionsOf(table).map(optionRow)),
    ...(NOTES[name] ?? []),
    ...section("Commands, each with its own --help", commands),
    ...section("Examples", table.examples),
    "",
  ].join("\n");
}
