/** `dj help [COMMAND]` */
import { type Command, commandOf, printing } from "../cli/command.ts";
import { helpText } from "../cli/help.ts";
import { defineTable, namesOf } from "../cli/options.ts";
import { HELP_OPTION } from "../cli/shared-options.ts";

const OPTIONS = defineTable({
  meta: { name: "help", description: "show the help of dj, or of one command" },
  args: {
    command: { type: "positional", valueHint: "[COMMAND]", description: "the command to explain" },
    ...HELP_OPTION,
  },
  examples: [["dj help flash", "the same as dj flash --help"]],
  operands: { words: "commands" },
});

export const help: Command = commandOf(OPTIONS, (args, commands) => {
  const [name] = args.requireOperands();
  const command = name === undefined ? commands.main : commands.named.find(({ meta }) => meta.name === name);
  if (!command) throw args.misuse(name ?? "", `not one of ${namesOf(commands.named).join(", ")}`);
  return printing(() => helpText(command, commands));
});
