AWSTemplateFormatVersion: "2010-09-09"
Description: Knockwatch as one Lambda function on one DynamoDB table. See docs/aws.md.

Parameters:
  CodeBucket: {Type: String, MinLength: 3, Description: A bucket in this Region that holds the zip built by deploy/aws/build.sh.}
  CodeKey: {Type: String, MinLength: 1, Description: The key of that zip.}
  Allow: {Type: String, Default: "", Description: "Your own addresses and CIDRs, separated by commas: never new, never blocked."}
  DashboardUrl: {Type: String, Default: "", Description: "Where knockwatch serve shows this table, for links in notices."}
  AlarmEmail: {Type: String, Default: "", Description: Who gets an email when an event cannot be handled.}
  OrganizationId:
    Type: String
    Default: ""
    AllowedPattern: "^(o-[a-z0-9]{10,32})?$"
    Description: The organization whose accounts may forward events to the default bus here.

  Locks:
    Type: String
    Default: observe
    AllowedValues: [observe, enforce]
    Description: enforce grants iam:PutUserPolicy, which is the right to make an admin. Lift all locks before going back to observe.
  ProtectedUsers:
    Type: CommaDelimitedList
    Default: ""
    AllowedPattern: "^(arn:[a-z-]+:iam::[0-9*]+:user/.+)?$"
    Description: ARNs, in which * stands for any text, of users that the function must not touch.
  LockRoles:
    Type: String
    Default: ""
    Description: 'The lock roles of other accounts, like {"444455556666": "arn:aws:iam::444455556666:role/knockwatch-lock"}.'
  DisableKeys: {Type: String, Default: "false", AllowedValues: ["true", "false"], Description: A lock also disables the user's access keys.}
  DeleteLoginProfile: {Type: String, Default: "false", AllowedValues: ["true", "false"], Description: A lock also deletes the console password permanently.}

  SmtpHost: {Type: String, Default: ""}
  SmtpPort: {Type: String, Default: "", AllowedPattern: "^[0-9]*$", Description: 587 if empty.}
  SmtpUsername: {Type: String, Default: ""}
  SmtpLoginArn:
    Type: String
    Default: ""
    AllowedPattern: "^(arn:[a-z-]+:(secretsmanager|ssm):.+)?$"
    Description: The full ARN of the secret or parameter that holds the SMTP password.
  SmtpFrom: {Type: String, Default: ""}
  NotifyMailTo: {Type: String, Default: "", Description: "The operators' addresses, separated by commas."}
  IdentityStoreId: {Type: String, Default: "", AllowedPattern: "^(d-[0-9a-f]{10}|[0-9a-f-]{36})?$", Description: To mail Identity Center users.}
  IdentityStoreRegion: {Type: String, Default: "", Description: "Where Identity Center is, if not in this Region."}
  IdentityStoreRoleArn: {Type: String, Default: "", Description: "A role that may read that store, if this account may not."}

  WebSocket: {Type: String, Default: "false", AllowedValues: ["true", "false"], Description: Create the live feed's API.}
  IpSets: {Type: String, Default: "false", AllowedValues: ["true", "false"], Description: Create two WAF IP sets and keep the blocks in them.}
  WafScope: {Type: String, Default: REGIONAL, AllowedValues: [REGIONAL, CLOUDFRONT], Description: CLOUDFRONT needs this stack in us-east-1.}
  AppLogGroup: {Type: String, Default: none, MinLength: 1, Description: An application's log group to watch for failed logins.}
  FilterPattern: {Type: String, Default: ERROR user_id, MinLength: 1, Description: A filter pattern that matches only its failed logins.}
  AlarmThreshold: {Type: Number, Default: 10, MinValue: 1, Description: How many matches in five minutes make Knockwatch read the log.}

Rules:
  CloudFrontSets:
    RuleCondition: !Equals [!Ref WafScope, CLOUDFRONT]
    Assertions:
      - Assert: !Equals [!Ref "AWS::Region", us-east-1]
        AssertDescription: IP sets for CloudFront can only be made in us-east-1.

Conditions:
  Locking: !Equals [!Ref Locks, enforce]
  Protecting: !And [!Condition Locking, !Not [!Equals [!Join ["", !Ref ProtectedUsers], ""]]]
  LockingElsewhere: !And [!Condition Locking, !Not [!Equals [!Ref LockRoles, ""]]]
  DisablingKeys: !And [!Condition Locking, !Equals [!Ref DisableKeys, "true"]]
  DeletingPasswords: !And [!Condition Locking, !Equals [!Ref DeleteLoginProfile, "true"]]
  HasSmtpLogin: !Not [!Equals [!Ref SmtpLoginArn, ""]]
  InParameterStore: !Equals [!Select [2, !Split [":", !Sub "${SmtpLoginArn}::"]], ssm]
  HasStoreRole: !Not [!Equals [!Ref IdentityStoreRoleArn, ""]]
  ReadsStore: !And [!Not [!Condition HasStoreRole], !Not [!Equals [!Ref IdentityStoreId, ""]]]
  HasAlarmEmail: !Not [!Equals [!Ref AlarmEmail, ""]]
  HasOrganization: !Not [!Equals [!Ref OrganizationId, ""]]
  HasWebSocket: !Equals [!Ref WebSocket, "true"]
  HasIpSets: !Equals [!Ref IpSets, "true"]
  HasAppLogs: !Not [!Equals [!Ref AppLogGroup, none]]

Resources:
  Table:
    Type: AWS::DynamoDB::Table
    DeletionPolicy: RetainExceptOnCreate
    UpdateReplacePolicy: Retain
    Properties:
      BillingMode: PAY_PER_REQUEST
      AttributeDefinitions:
        - {AttributeName: pk, AttributeType: S}
        - {AttributeName: sk, AttributeType: S}
        - {AttributeName: sort, AttributeType: S}
        - {AttributeName: time_key, AttributeType: S}
        - {AttributeName: resource_key, AttributeType: S}
        - {AttributeName: client_key, AttributeType: S}
      KeySchema: [{AttributeName: pk, KeyType: HASH}, {AttributeName: sk, KeyType: RANGE}]
      GlobalSecondaryIndexes:
        - IndexName: by-time
          KeySchema: [{AttributeName: time_key, KeyType: HASH}, {AttributeName: sort, KeyType: RANGE}]
          Projection: {ProjectionType: ALL}
        - IndexName: by-resource
          KeySchema: [{AttributeName: resource_key, KeyType: HASH}, {AttributeName: sort, KeyType: RANGE}]
          Projection: {ProjectionType: ALL}
        - IndexName: by-client
          KeySchema: [{AttributeName: client_key, KeyType: HASH}, {AttributeName: sort, KeyType: RANGE}]
          Projection: {ProjectionType: ALL}
      TimeToLiveSpecification: {AttributeName: ttl, Enabled: true}

  Function:
    Type: AWS::Lambda::Function
    Properties:
      FunctionName: !Ref AWS::StackName
      Runtime: provided.al2023
      Architectures: [arm64]
      Handler: bootstrap
      Code: {S3Bucket: !Ref CodeBucket, S3Key: !Ref CodeKey}
      MemorySize: 256
      Timeout: 90
      Role: !GetAtt FunctionRole.Arn
      LoggingConfig: {LogGroup: !Ref FunctionLogs}
      DeadLetterConfig: {TargetArn: !GetAtt DeadLetters.Arn}
      Environment:
        # An empty variable is not set, so the settings file in the zip can supply it.
        Variables:
          KNOCKWATCH_CONFIG: /var/task/knockwatch.yaml
          KNOCKWATCH_STORE: !Sub dynamodb://${Table}
          KNOCKWATCH_URL: !Ref DashboardUrl
          KNOCKWATCH_ALLOW: !Ref Allow
          KNOCKWATCH_RESPOND_IAM_MODE: !Ref Locks
          KNOCKWATCH_RESPOND_IAM_PROTECTED: !Join [",", !Ref ProtectedUsers]
          KNOCKWATCH_RESPOND_IAM_ACCOUNTS: !Ref LockRoles
          KNOCKWATCH_RESPOND_IAM_DISABLE_KEYS: !Ref DisableKeys
          KNOCKWATCH_RESPOND_IAM_DELETE_LOGIN_PROFILE: !Ref DeleteLoginProfile
          KNOCKWATCH_AWS_SCHEDULER_ROLE_ARN: !If [Locking, !GetAtt ScheduleRole.Arn, ""]
          KNOCKWATCH_AWS_SCHEDULER_GROUP: !If [Locking, !Ref Schedules, ""]
          SMTP_HOST: !Ref SmtpHost
          SMTP_PORT: !Ref SmtpPort
          SMTP_USERNAME: !Ref SmtpUsername
          SMTP_FROM: !Ref SmtpFrom
          KNOCKWATCH_AWS_SMTP_PASSWORD_FROM: !Ref SmtpLoginArn
          KNOCKWATCH_NOTIFY_MAIL_TO: !Ref NotifyMailTo
          KNOCKWATCH_IDENTITY_CENTER_STORE_ID: !Ref IdentityStoreId
          KNOCKWATCH_IDENTITY_CENTER_REGION: !Ref IdentityStoreRegion
          KNOCKWATCH_IDENTITY_CENTER_ROLE_ARN: !Ref IdentityStoreRoleArn
          KNOCKWATCH_AWS_WEBSOCKET_ENDPOINT: !If [HasWebSocket, !Sub "https://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/live", ""]
          KNOCKWATCH_RESPOND_WAF_MODE: !If [HasIpSets, enforce, observe]
          KNOCKWATCH_RESPOND_WAF_SCOPE: !Ref WafScope
          KNOCKWATCH_RESPOND_WAF_IPV4_SETS: !If [HasIpSets, !Sub "${AWS::StackName}-v4/${Ipv4Set.Id}", ""]
          KNOCKWATCH_RESPOND_WAF_IPV6_SETS: !If [HasIpSets, !Sub "${AWS::StackName}-v6/${Ipv6Set.Id}", ""]
          KNOCKWATCH_AWS_ALARM_LOG_GROUP: !If [HasAppLogs, !Ref AppLogGroup, ""]
          KNOCKWATCH_AWS_ALARM_FILTER_PATTERN: !Ref FilterPattern
  FunctionLogs:
    Type: AWS::Logs::LogGroup
    DeletionPolicy: Delete
    UpdateReplacePolicy: Delete
    Properties: {LogGroupName: !Sub "/aws/lambda/${AWS::StackName}", RetentionInDays: 30}
  FunctionRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement: [{Effect: Allow, Action: "sts:AssumeRole", Principal: {Service: lambda.amazonaws.com}}]
      Policies:
        - PolicyName: knockwatch
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - {Effect: Allow, Action: ["logs:CreateLogStream", "logs:PutLogEvents"], Resource: !GetAtt FunctionLogs.Arn}
              - {Effect: Allow, Action: ["sqs:ReceiveMessage", "sqs:DeleteMessage", "sqs:GetQueueAttributes"], Resource: !GetAtt Queue.Arn}
              - {Effect: Allow, Action: "sqs:SendMessage", Resource: !GetAtt DeadLetters.Arn}
              - Effect: Allow
                Action: ["dynamodb:BatchGetItem", "dynamodb:Query", "dynamodb:PutItem", "dynamodb:UpdateItem", "dynamodb:DeleteItem", "dynamodb:ConditionCheckItem"]
                Resource: [!GetAtt Table.Arn, !Sub "${Table.Arn}/index/*"]

  # Each option adds only the permissions that it needs.
  LockUsers:
    Type: AWS::IAM::RolePolicy
    Condition: Locking
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: LockUsers
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: ["iam:GetUser", "iam:ListUserPolicies", "iam:GetUserPolicy", "iam:PutUserPolicy", "iam:DeleteUserPolicy"]
            Resource: !Sub "arn:${AWS::Partition}:iam::${AWS::AccountId}:user/*"
          - Effect: Allow
            Action: scheduler:CreateSchedule
            Resource: !Sub arn:${AWS::Partition}:scheduler:${AWS::Region}:${AWS::AccountId}:schedule/${Schedules}/knockwatch-unlock-*
          - Effect: Allow
            Action: iam:PassRole
            Resource: !GetAtt ScheduleRole.Arn
            Condition: {StringEquals: {"iam:PassedToService": scheduler.amazonaws.com}}
  ProtectUsers:
    Type: AWS::IAM::RolePolicy
    Condition: Protecting
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: ProtectUsers
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Deny, Action: ["iam:PutUserPolicy", "iam:DeleteUserPolicy", "iam:UpdateAccessKey", "iam:DeleteLoginProfile"], Resource: !Ref ProtectedUsers}]}
  SwitchKeys:
    Type: AWS::IAM::RolePolicy
    Condition: DisablingKeys
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: SwitchKeys
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: ["iam:ListAccessKeys", "iam:UpdateAccessKey"], Resource: !Sub "arn:${AWS::Partition}:iam::${AWS::AccountId}:user/*"}]}
  DeletePasswords:
    Type: AWS::IAM::RolePolicy
    Condition: DeletingPasswords
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: DeletePasswords
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: "iam:DeleteLoginProfile", Resource: !Sub "arn:${AWS::Partition}:iam::${AWS::AccountId}:user/*"}]}
  ReachAccounts:
    Type: AWS::IAM::RolePolicy
    Condition: LockingElsewhere
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: ReachAccounts
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: "sts:AssumeRole", Resource: !Sub "arn:${AWS::Partition}:iam::*:role/knockwatch-lock"}]}
  ReadSmtpLogin:
    Type: AWS::IAM::RolePolicy
    Condition: HasSmtpLogin
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: ReadSmtpLogin
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: !If [InParameterStore, "ssm:GetParameter", "secretsmanager:GetSecretValue"], Resource: !Ref SmtpLoginArn}]}
  ReachIdentityStore:
    Type: AWS::IAM::RolePolicy
    Condition: HasStoreRole
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: ReachIdentityStore
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: "sts:AssumeRole", Resource: !Ref IdentityStoreRoleArn}]}
  ReadIdentityStore:
    Type: AWS::IAM::RolePolicy
    Condition: ReadsStore
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: ReadIdentityStore
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: ["identitystore:GetUserId", "identitystore:DescribeUser"]
            Resource: [!Sub "arn:${AWS::Partition}:identitystore::*:identitystore/${IdentityStoreId}", !Sub "arn:${AWS::Partition}:identitystore:::user/*"]
  PushFeed:
    Type: AWS::IAM::RolePolicy
    Condition: HasWebSocket
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: PushFeed
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: execute-api:ManageConnections
            Resource: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${Api}/live/POST/@connections/*
  KeepIpSets:
    Type: AWS::IAM::RolePolicy
    Condition: HasIpSets
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: KeepIpSets
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: ["wafv2:GetIPSet", "wafv2:UpdateIPSet"], Resource: [!GetAtt Ipv4Set.Arn, !GetAtt Ipv6Set.Arn]}]}
  ReadAppLogs:
    Type: AWS::IAM::RolePolicy
    Condition: HasAppLogs
    Properties:
      RoleName: !Ref FunctionRole
      PolicyName: ReadAppLogs
      PolicyDocument: {Version: "2012-10-17", Statement: [{Effect: Allow, Action: "logs:FilterLogEvents", Resource: !Sub "arn:${AWS::Partition}:logs:${AWS::Region}:${AWS::AccountId}:log-group:${AppLogGroup}:*"}]}

  # The patterns name no detail-type, since AWS uses two different ones for sign-ins.
  SignInRule:
    Type: AWS::Events::Rule
    Properties:
      State: ENABLED_WITH_ALL_CLOUDTRAIL_MANAGEMENT_EVENTS
      EventPattern:
        source: [aws.signin]
        detail:
          eventName: [ConsoleLogin, SwitchRole, CredentialChallenge, CredentialVerification, UserAuthentication]
      Targets: [{Id: queue, Arn: !GetAtt Queue.Arn}]
  AssumeRoleRule:
    Type: AWS::Events::Rule
    Properties:
      # These calls are read-only, and a rule that is merely ENABLED never sees them.
      State: ENABLED_WITH_ALL_CLOUDTRAIL_MANAGEMENT_EVENTS
      EventPattern:
        source: [aws.sts]
        detail:
          eventName: [AssumeRole, AssumeRoleWithSAML, AssumeRoleWithWebIdentity]
          userIdentity: {type: [{anything-but: AWSService}, {exists: false}]}
      Targets: [{Id: queue, Arn: !GetAtt Queue.Arn}]
  ForwardersPolicy:
    Type: AWS::Events::EventBusPolicy
    Condition: HasOrganization
    Properties:
      StatementId: !Ref AWS::StackName
      Statement:
        Effect: Allow
        Principal: "*"
        Action: events:PutEvents
        Resource: !Sub arn:${AWS::Partition}:events:${AWS::Region}:${AWS::AccountId}:event-bus/default
        Condition:
          StringEquals: {"aws:PrincipalOrgID": !Ref OrganizationId}
          "ForAllValues:StringEquals": {"events:source": [aws.signin, aws.sts]}
  SweepRule:
    Type: AWS::Events::Rule
    Properties:
      ScheduleExpression: rate(1 minute)
      Targets: [{Id: function, Arn: !GetAtt Function.Arn, Input: '{"mode": "sweep"}'}]
  SweepPermission:
    Type: AWS::Lambda::Permission
    Properties: {FunctionName: !Ref Function, Action: "lambda:InvokeFunction", Principal: events.amazonaws.com, SourceArn: !GetAtt SweepRule.Arn}

  Queue:
    Type: AWS::SQS::Queue
    DeletionPolicy: Delete
    UpdateReplacePolicy: Delete
    Properties:
      SqsManagedSseEnabled: true
      MessageRetentionPeriod: 345600
      VisibilityTimeout: 540 # six times the function's timeout, as AWS advises
      RedrivePolicy: {deadLetterTargetArn: !GetAtt DeadLetters.Arn, maxReceiveCount: 5}
  QueuePolicy:
    Type: AWS::SQS::QueuePolicy
    Properties:
      Queues: [!Ref Queue]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: events.amazonaws.com}
            Action: sqs:SendMessage
            Resource: !GetAtt Queue.Arn
            Condition: {ArnEquals: {"aws:SourceArn": [!GetAtt SignInRule.Arn, !GetAtt AssumeRoleRule.Arn]}}
  QueueReader:
    Type: AWS::Lambda::EventSourceMapping
    Properties:
      FunctionName: !Ref Function
      EventSourceArn: !GetAtt Queue.Arn
      BatchSize: 10
      FunctionResponseTypes: [ReportBatchItemFailures]
      ScalingConfig: {MaximumConcurrency: 5}
  DeadLetters:
    Type: AWS::SQS::Queue
    DeletionPolicy: Delete
    UpdateReplacePolicy: Delete
    Properties: {SqsManagedSseEnabled: true, MessageRetentionPeriod: 1209600}
  DeadLettersAlarm:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: Knockwatch could not handle some events. The function's log says why.
      Namespace: AWS/SQS
      MetricName: ApproximateNumberOfMessagesVisible
      Dimensions: [{Name: QueueName, Value: !GetAtt DeadLetters.QueueName}]
      Statistic: Maximum
      Period: 300
      EvaluationPeriods: 1
      Threshold: 0
      ComparisonOperator: GreaterThanThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref OperatorsTopic]
  OperatorsTopic:
    Type: AWS::SNS::Topic
    Properties:
      Subscription: !If [HasAlarmEmail, [{Protocol: email, Endpoint: !Ref AlarmEmail}], !Ref "AWS::NoValue"]

  Schedules:
    Type: AWS::Scheduler::ScheduleGroup
    Condition: Locking
    Properties: {Name: !Ref "AWS::StackName"}
  ScheduleRole:
    Type: AWS::IAM::Role
    Condition: Locking
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: sts:AssumeRole
            Principal: {Service: scheduler.amazonaws.com}
            Condition: {StringEquals: {"aws:SourceAccount": !Ref "AWS::AccountId", "aws:SourceArn": !GetAtt Schedules.Arn}}
      Policies:
        - PolicyName: unlock
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: lambda:InvokeFunction
                # By name, because the function refers to this role.
                Resource: !Sub arn:${AWS::Partition}:lambda:${AWS::Region}:${AWS::AccountId}:function:${AWS::StackName}

  Api:
    Type: AWS::ApiGatewayV2::Api
    Condition: HasWebSocket
    Properties: {Name: !Ref "AWS::StackName", ProtocolType: WEBSOCKET, RouteSelectionExpression: $request.body.action}
  ApiIntegration:
    Type: AWS::ApiGatewayV2::Integration
    Condition: HasWebSocket
    Properties:
      ApiId: !Ref Api
      IntegrationType: AWS_PROXY
      IntegrationUri: !Sub arn:${AWS::Partition}:apigateway:${AWS::Region}:lambda:path/2015-03-31/functions/${Function.Arn}/invocations
  ConnectRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasWebSocket
    Properties: {ApiId: !Ref Api, RouteKey: $connect, Target: !Sub "integrations/${ApiIntegration}"}
  DisconnectRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasWebSocket
    Properties: {ApiId: !Ref Api, RouteKey: $disconnect, Target: !Sub "integrations/${ApiIntegration}"}
  DefaultRoute:
    Type: AWS::ApiGatewayV2::Route
    Condition: HasWebSocket
    Properties: {ApiId: !Ref Api, RouteKey: $default, Target: !Sub "integrations/${ApiIntegration}"}
  ApiStage:
    Type: AWS::ApiGatewayV2::Stage
    Condition: HasWebSocket
    DependsOn: [ConnectRoute, DisconnectRoute, DefaultRoute]
    Properties:
      ApiId: !Ref Api
      StageName: live
      AutoDeploy: true
      DefaultRouteSettings: {ThrottlingRateLimit: 50, ThrottlingBurstLimit: 200}
  ApiPermission:
    Type: AWS::Lambda::Permission
    Condition: HasWebSocket
    Properties:
      FunctionName: !Ref Function
      Action: lambda:InvokeFunction
      Principal: apigateway.amazonaws.com
      SourceArn: !Sub arn:${AWS::Partition}:execute-api:${AWS::Region}:${AWS::AccountId}:${Api}/*

  Ipv4Set:
    Type: AWS::WAFv2::IPSet
    Condition: HasIpSets
    Properties: {Name: !Sub "${AWS::StackName}-v4", Scope: !Ref WafScope, IPAddressVersion: IPV4, Addresses: []}
  Ipv6Set:
    Type: AWS::WAFv2::IPSet
    Condition: HasIpSets
    Properties: {Name: !Sub "${AWS::StackName}-v6", Scope: !Ref WafScope, IPAddressVersion: IPV6, Addresses: []}

  FailuresFilter:
    Type: AWS::Logs::MetricFilter
    Condition: HasAppLogs
    Properties:
      LogGroupName: !Ref AppLogGroup
      FilterPattern: !Ref FilterPattern
      MetricTransformations: [{MetricNamespace: Knockwatch, MetricName: !Sub "${AWS::StackName}-failures", MetricValue: "1"}]
  FailuresAlarm:
    Type: AWS::CloudWatch::Alarm
    Condition: HasAppLogs
    Properties:
      AlarmDescription: Many logins are failing, so Knockwatch reads the log.
      Namespace: Knockwatch
      MetricName: !Sub ${AWS::StackName}-failures
      Statistic: Sum
      Period: 300
      EvaluationPeriods: 1
      Threshold: !Ref AlarmThreshold
      ComparisonOperator: GreaterThanOrEqualToThreshold
      TreatMissingData: notBreaching
      AlarmActions: [!Ref FailuresTopic]
      OKActions: [!Ref FailuresTopic]
  FailuresTopic:
    Type: AWS::SNS::Topic
    Condition: HasAppLogs
    Properties: {Subscription: [{Protocol: lambda, Endpoint: !GetAtt Function.Arn}]}
  FailuresPermission:
    Type: AWS::Lambda::Permission
    Condition: HasAppLogs
    Properties: {FunctionName: !Ref Function, Action: "lambda:InvokeFunction", Principal: sns.amazonaws.com, SourceArn: !Ref FailuresTopic}

Outputs:
  Store: {Value: !Sub "dynamodb://${Table}", Description: For knockwatch --store.}
  FunctionRoleArn: {Value: !GetAtt FunctionRole.Arn, Description: For the forwarder's lock role to trust.}
  DeadLetterQueue: {Value: !Ref DeadLetters}
  FeedUrl: {Condition: HasWebSocket, Value: !Sub "wss://${Api}.execute-api.${AWS::Region}.${AWS::URLSuffix}/live"}
  Ipv4SetArn: {Condition: HasIpSets, Value: !GetAtt Ipv4Set.Arn, Description: For a block rule of your web ACL.}
  Ipv6SetArn: {Condition: HasIpSets, Value: !GetAtt Ipv6Set.Arn, Description: For a block rule of your web ACL.}
