// Starts `posdsl lsp` for .pos files.
const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

exports.activate = async () => {
  const command = vscode.workspace.getConfiguration("posdsl").get("path");
  client = new LanguageClient("posdsl", "posdsl", { command, args: ["lsp"] }, {
    documentSelector: [{ language: "posdsl" }],
    synchronize: { fileEvents: vscode.workspace.createFileSystemWatcher("**/*.{pos,csv,tsv,txt,xlsx,parquet}") },
  });
  try {
    await client.start();
  } catch {
    vscode.window.showErrorMessage(
      `Could not start "${command} lsp". Run pip install "posdsl[lsp]", and set posdsl.path if it is not on the PATH.`,
    );
  }
};

exports.deactivate = () => (client?.isRunning() ? client.stop() : undefined);
