/** `dj completions SHELL` */
import { type Command, commandOf, printing } from "../cli/command.ts";
import { COMPLETION_SCRIPTS } from "../cli/completions.ts";
import { defineTable } from "../cli/options.ts";
import { HELP_OPTION } from "../cli/shared-options.ts";

const SHELLS: readonly string[] = Object.keys(COMPLETION_SCRIPTS);

const OPTIONS = defineTable({
  meta: { name: "completions", description: "print a completion script for a shell" },
  args: { shell: { type: "positional", valueHint: "SHELL", description: SHELLS.join(", ") }, ...HELP_OPTION },
  examples: [["source <(dj completions bash)", "for this shell only"]],
  operands: { words: SHELLS },
});

export const completions: Command = commandOf(OPTIONS, (args, commands) => {
  const [shell = ""] = args.requireOperands();
  const script = SHELLS.includes(shell) ? COMPLETION_SCRIPTS[shell] : undefined;
  if (!script) throw args.misuse(shell, `not one of ${SHELLS.join(", ")}`);
  return printing(() => script(commands));
});
