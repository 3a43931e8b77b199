# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: the command is answered with a button
    payload: {command: /deploy, text: web, response_url: "https://hooks.slack.com/commands/T1/1/example"}
    expect:
      requests:
        - json: {blocks: [{text: {text: "Deploy *web*?"}}, {elements: [{action_id: deploy, value: web}]}]}

  - name: a command that names nothing gets a hint, and no button
    payload: {command: /deploy, text: "", response_url: "https://hooks.slack.com/commands/T1/1/example"}
    expect:
      requests:
        - json: {blocks: [{text: {text: "Try `/deploy web`."}}]}

  - name: the button starts the deployment, and gives way to the answer
    payload:
      type: block_actions
      user: {id: U1}
      actions: [{action_id: deploy, value: web}]
      response_url: https://hooks.slack.com/actions/T1/2/example
    replies:
      - {connection: deployer, json: {id: 41}}
    expect:
      requests:
        - {connection: deployer, path: /deployments, json: {service: web, by: U1}}
        - {connection: slack, json: {replace_original: true, text: Deployment 41 has started.}}
