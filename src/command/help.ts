/** `dj help [COMMAND]` */
import { helpText } from "../cli/help.ts";
import { COPY, HELP_COMMAND, SUBCOMMANDS } from "../cli/tables.ts";
import { type Command, printing, tabled } from "./job.ts";

export const help: Command = tabled(HELP_COMMAND, (given) => {
  const [name] = given.requireOperands();
  const table = name === undefined ? COPY : SUBCOMMANDS.find(({ meta }) => meta.name === name);
  if (table) return printing(() => helpText(table));
  throw given.misuse(name ?? "", `not one of ${SUBCOMMANDS.map(({ meta }) => meta.name).join(", ")}`);
});
