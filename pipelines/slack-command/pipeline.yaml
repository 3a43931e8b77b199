# yaml-language-server: $schema=../../docs/hookspan.schema.json
# `/deploy web` is answered with a button, which starts the deployment and says so. Set-up: docs/slack.md.

connections:
  slack: {type: slack, token: "${SLACK_BOT_TOKEN}"}
  deployer: {type: http, url: "https://deploy.example.com", token: "${DEPLOY_TOKEN}"}

sources:
  app: {type: webhook, verify: slack, secret: "${SLACK_SIGNING_SECRET}"}

pipelines:
  ask:
    from: app
    types: [command]
    when: data.command == "/deploy"
    steps:
      - type: slack.respond
        connection: slack
        blocks:
          - type: section
            text: {type: mrkdwn, text: "{{#if data.text}}Deploy *{{data.text}}*?{{else}}Try `/deploy web`.{{/if}}"}
          - {type: actions, elements: [{type: button, action_id: deploy, value: "{{data.text}}", text: {type: plain_text, text: "{{#if data.text}}Deploy{{/if}}"}}]}
  deploy:
    from: app
    types: [block_actions]
    when: data.actions[0].action_id == "deploy"
    steps:
      - {id: run, type: http, connection: deployer, path: /deployments, json: {service: "{{data.actions.0.value}}", by: "{{data.user.id}}"}}
      - {type: slack.respond, connection: slack, replace_original: true, text: "Deployment {{steps.run.body.id}} has started."}
