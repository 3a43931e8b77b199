# yaml-language-server: $schema=../../docs/hookspan.schema.json
tests:
  - name: each member gets a direct message
    pipeline: share-document
    payload: &document
      workspace_id: hf5aTv5fTfGyATSvoklO
      event: {id: 5b452d36a7b544001319ed04, type: CREATE_DOCUMENT}
      document: {id: 5b4524f253f5c84952000001, title: Q&A.pdf}
    replies:
      - connection: bluescape
        json:
          workspace_users:
            - {email: designer@example.com, first_name: Designer}
            - {email: guest@example.com}
          total: 2
      - {path: /users.lookupByEmail, json: {ok: true, user: {id: U01}}}
      - {path: /users.lookupByEmail, json: {ok: true, user: {id: U02}}}
    expect:
      requests:
        - path: /v2/workspaces/hf5aTv5fTfGyATSvoklO/all_users
        - query: {email: designer@example.com}
        - json:
            channel: U01
            text: >-
              Hello Designer, Q&amp;A.pdf
              is now in <https://client.apps.us.bluescape.com/hf5aTv5fTfGyATSvoklO|your workspace>.
        - query: {email: guest@example.com}
        - json: {channel: U02}

  - name: a member who is not in Slack makes a dead letter
    pipeline: share-document
    payload: *document
    replies:
      - {path: /users.lookupByEmail, json: {ok: false, error: users_not_found}}
    expect: {outcome: dead, error: users_not_found}
